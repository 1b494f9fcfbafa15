"""Model folders: .npy arrays beside the report, which carries the format version."""

import io
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from re_dist.common.arrays import to_arrays
from re_dist.errors import InputError
from re_dist.io.manifest import StoredFile
from re_dist.io.output import OutputFolder
from re_dist.io.published import Folder, Published, read_published
from re_dist.io.report import require_keys
from re_dist.io.rows import Rows
from re_dist.quantisers.protocol import Model, Quantiser, quantiser_for

_KEYS = "settings.metric settings.seed settings.init input.dimension rows_used error history"


@dataclass(frozen=True)
class StoredModel:
    kind: type[Quantiser[Any]]
    model: Model
    report: dict[str, Any]

    @property
    def metric(self) -> str:
        return self.report["settings"]["metric"]

    def as_trained(self, rows: Rows) -> Rows:
        """Rows as the model saw them in training."""
        if rows.d != self.model.d:
            raise InputError(
                f"the input has {rows.d} dimensions, and the model has {self.model.d}",
                "give vectors like those that it was trained on",
            )
        return self.kind.on_metric(rows, self.metric)


def write_model(folder: OutputFolder, model: Model) -> None:
    for name, array in to_arrays(model).items():
        write_array(folder, f"{name}.npy", array)


def write_array(folder: OutputFolder, name: str, array: np.ndarray) -> None:
    """NumPy's own writer reports a full disk without its error number."""
    buffer = io.BytesIO()
    np.save(buffer, np.ascontiguousarray(array))
    folder.path(name).write_bytes(buffer.getvalue())


def read_model(uri: Folder) -> StoredModel:
    return read_published(uri, _model_of)


def _model_of(found: Published) -> StoredModel:
    folder, report = found.folder, found.report
    require_keys(report, "command", folder)
    if (kind := quantiser_for(report["command"])) is None:
        raise InputError(f"holds the result of `{report['command']}`, not a model", at=folder)
    require_keys(report, _KEYS, folder)
    arrays: dict[str, Any] = {
        each.name: _read(found.file(f"{each.name}.npy"), axes)
        for each, axes in zip(fields(kind.MODEL), kind.MODEL.AXES, strict=True)
        if each.default is not None or f"{each.name}.npy" in report["files"]
    }
    model, names = kind.MODEL(**arrays), [f"{name}.npy" for name in arrays]
    if not model.is_whole():
        raise InputError(
            f"{' and '.join(names)} are not of the same model", at=folder, kind="damaged"
        )
    return StoredModel(kind, model, report)


def _read(stored: StoredFile, axes: int) -> np.ndarray:
    data, file = stored.read(), stored.folder / stored.name
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
        whole = array.ndim == axes and array.size and array.dtype in (np.float32, np.float64)
    except Exception:  # NumPy's header parser fails in many ways
        whole = False
    if not whole or not np.isfinite(array).all():
        raise InputError(
            f"is damaged; it should hold a {axes}-D array of finite floats", at=file, kind="damaged"
        )
    return array
