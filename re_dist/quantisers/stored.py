"""Model folders: .npy arrays beside the report, which carries the format version."""

import io
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from re_dist.errors import InputError
from re_dist.io.output import OutputFolder, read_report
from re_dist.io.storage import Location
from re_dist.quantisers.kmeans.model import Clusters
from re_dist.quantisers.opq.model import ProductQuantiser

Model = Clusters | ProductQuantiser


@dataclass(frozen=True)
class StoredModel:
    model: Model
    report: dict[str, Any]

    @property
    def metric(self) -> str:
        return self.report["settings"]["metric"]


def arrays_of(model: Model) -> dict[str, np.ndarray]:
    if isinstance(model, Clusters):
        return {"centroids.npy": model.centroids}
    return {"rotation.npy": model.rotation, "codebooks.npy": model.codebooks}


def write_model(folder: OutputFolder, model: Model) -> None:
    for name, array in arrays_of(model).items():
        # NumPy's own writer reports a full disk without its error number.
        buffer = io.BytesIO()
        np.save(buffer, np.ascontiguousarray(array))
        folder.path(name).write_bytes(buffer.getbuffer())


def read_model(uri: str | os.PathLike[str]) -> StoredModel:
    folder, report = Location.parse(uri), read_report(uri)
    if report.get("command") == "kmeans":
        return StoredModel(Clusters(_read(folder / "centroids.npy", 2)), report)
    if report.get("command") != "opq":
        raise InputError(f"{folder}: holds the result of `{report.get('command')}`, not a model")
    rotation, codebooks = _read(folder / "rotation.npy", 2), _read(folder / "codebooks.npy", 3)
    subspaces, size, length = codebooks.shape
    if rotation.shape[1] != subspaces * length or size > 256:
        raise InputError(f"{folder}: rotation.npy and codebooks.npy are not of the same model")
    return StoredModel(ProductQuantiser(rotation, codebooks), report)


def _read(file: Location, axes: int) -> np.ndarray:
    data = file.read_bytes()
    try:
        array = np.load(io.BytesIO(data), allow_pickle=False)
        whole = array.ndim == axes and array.size and array.dtype in (np.float32, np.float64)
    except Exception:  # NumPy's header parser fails in many ways
        whole = False
    if not whole or not np.isfinite(array).all():
        raise InputError(f"{file}: is damaged; it should hold a {axes}-D array of finite floats")
    return array
