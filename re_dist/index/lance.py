"""`re_dist.lance_arguments`: trained lists and codebooks, as Lance's `create_index` takes them.

Lance has no transform before its lists. Under l2 and cosine its codebooks quantise residuals, and
under dot the rows themselves.
"""

import os
from typing import Any

import numpy as np

from re_dist.errors import Arg, BadSetting, InputError
from re_dist.index.folder.stored import open_stored
from re_dist.index.model.assembly import model_of
from re_dist.index.model.codecs.product import Product
from re_dist.index.model.factory import Factory
from re_dist.index.model.trained import IndexModel
from re_dist.io.published import read_report
from re_dist.quantisers.kmeans.model import Clusters
from re_dist.quantisers.opq.model import ProductQuantiser
from re_dist.quantisers.stored import read_model

Folder = str | os.PathLike[str]

_METRICS = {"l2": "l2", "cosine": "cosine", "ip": "dot"}
_TYPES = {"Flat": "IVF_FLAT", "SQ8": "IVF_SQ", "RaBitQ": "IVF_RQ"}
"""Codes that need no codebooks from here. Lance fits its own ranges, and draws its own rotation."""
_LISTS_ALONE = "pass codebooks=False to hand over the lists alone"


def lance_arguments(
    folder: Folder, *, codebooks: bool | Folder = True, dtype: Any = "float32"
) -> dict[str, Any]:
    """Turn trained lists and codebooks into the keywords of Lance's `create_index`.

    Use it as `dataset.create_index("vector", **lance_arguments(folder))`.

    Args:
        folder: An index that has lists, or a k-means model, best trained with `balance`.
        codebooks: `True` hands over the index's own PQ codebooks, if it has any. `False` hands over
            the lists alone. Under `ip`, where Lance quantises rows and not their residuals, it may
            be the folder of `re-dist opq --no-rotation`.
        dtype: The type of the column's values, which is float16, float32 or float64.

    Returns:
        A dict of `index_type`, `metric`, `num_partitions` and `ivf_centroids`. With codebooks, it
            also has `pq_codebook`, `num_sub_vectors` and `num_bits`.

    Raises:
        InputError: If Lance cannot use the model, as with codebooks behind a rotation, additive
            codes, or 5 to 7 bits. The message names the remedy.
    """
    dtype = _float_type(dtype)
    lists, metric, index = _lists(folder)
    handed, kind = None, "IVF_FLAT"
    if not isinstance(codebooks, bool):
        handed = _given_codebooks(codebooks, metric, lists.shape[1])
    elif codebooks and index is not None:
        kind = _TYPES.get(str(index.factory.codec), "IVF_PQ")
        handed = _own_codebooks(index) if kind == "IVF_PQ" else None
    arguments = {
        "index_type": kind,
        "metric": _METRICS[metric],
        "num_partitions": len(lists),
        "ivf_centroids": _as_type(lists, dtype),
    }
    if handed is None:
        return arguments
    bits = handed.shape[1].bit_length() - 1
    if bits not in (4, 8) or bits * len(handed) % 8:
        raise InputError(
            f"Lance cannot take {len(handed)} codebooks of {bits} bits",
            "train them with 8 bits, or an even number of them with 4",
        )
    return arguments | {
        "index_type": "IVF_PQ",
        "num_sub_vectors": len(handed),
        "num_bits": bits,
        "pq_codebook": _as_type(handed, dtype),
    }


def _lists(folder: Folder) -> tuple[np.ndarray, str, IndexModel | None]:
    """(lists, d) centroids in the rows' own space, their metric, and the index if it is one."""
    report = read_report(folder)
    if report.get("command") != "index":
        stored = read_model(folder)
        if not isinstance(stored.model, Clusters):
            raise InputError(
                f"Lance needs lists, and `{report['command']}` trains none",
                "give the folder of `re-dist index --factory IVFn,PQm --train-only`, or of "
                "`re-dist kmeans --balance`",
            )
        return stored.model.centroids, stored.metric, None
    opened = open_stored(folder, searched=False)
    factory, metric = Factory.parse(opened.report["factory"]), opened.report["metric"]
    index = model_of(opened.shards[0], factory, metric)
    if not factory.lists:
        raise InputError(
            f"Lance needs lists, and {factory} has none", "build with IVFn in the factory"
        )
    if not factory.keeps_distances(index.d):
        raise InputError(
            f"Lance cannot project rows, and the lists of {factory} are for projected ones",
            f"build with a factory that begins with {factory.coarse}",
        )
    centroids, centre = index.factory.coarse.centroids, index.centring.centre
    if metric != "l2":  # Lance gives a row to the largest product, which a long centroid would win
        length = np.linalg.norm(centroids, axis=1).mean()
        centroids = length * index.factory.coarse.as_joined(centroids, metric)
    for transform, d in reversed(index.factory.with_widths(index.d)):
        centroids = centroids @ transform.apply(np.eye(d, dtype=np.float32)).T
    return (centroids if centre is None else centroids + centre), metric, index


def _own_codebooks(index: IndexModel) -> np.ndarray:
    factory, codec = index.factory, index.factory.codec
    if not isinstance(codec, Product):
        raise InputError(
            f"Lance takes no code like {codec} from elsewhere",
            f"build with PQm, {', '.join(_TYPES)}",
            _LISTS_ALONE,
        )
    if factory.transforms:
        raise InputError(
            f"Lance cannot rotate rows, and the codebooks of {factory} are for rotated ones",
            f"build with the factory IVF{factory.lists},{codec}",
            _LISTS_ALONE,
        )
    if index.metric == "ip" and factory.by_residual:
        raise InputError(
            f"under ip Lance quantises rows, and the codebooks of {factory} are for residuals",
            f"pass as codebooks= the folder of `re-dist opq -m {codec.m} --no-rotation`",
            f"build with PQ{codec.m}x4fs",
            _LISTS_ALONE,
        )
    if index.metric != "ip" and not factory.by_residual:
        raise InputError(
            f"under {index.metric} Lance quantises residuals, and the codebooks of {factory} are "
            "for rows",
            f"build with {codec}r",
            _LISTS_ALONE,
        )
    return codec.codebooks


def _given_codebooks(folder: Folder, metric: str, d: int) -> np.ndarray:
    stored = read_model(folder)
    model = stored.model
    if metric != "ip":
        raise InputError(
            f"under {metric} Lance quantises residuals, so its codebooks must be trained with the "
            "lists",
            "give the folder of `re-dist index --factory IVFn,PQm --train-only` alone",
        )
    scaled = stored.metric == "cosine"
    if (
        not isinstance(model, ProductQuantiser)
        or scaled
        or not np.array_equal(model.rotation, np.eye(d))
    ):
        raise InputError(
            f"Lance takes codebooks for {d} dimensions that are not rotated, padded or scaled",
            f"train them with `re-dist opq --no-rotation --metric ip` and an -m that divides {d}",
        )
    return model.codebooks


def _float_type(dtype: Any) -> np.dtype:
    try:
        if (found := np.dtype(dtype)).kind == "f" and found.itemsize <= 8:
            return found
    except TypeError:
        pass
    raise BadSetting(Arg("dtype") + f" must be float16, float32 or float64, not {dtype!r}")


def _as_type(array: np.ndarray, dtype: Any) -> np.ndarray:
    if np.abs(array).max() > np.finfo(dtype).max:
        raise InputError(f"the model has values beyond {np.dtype(dtype)}", "use a wider column")
    return np.ascontiguousarray(array, dtype)
