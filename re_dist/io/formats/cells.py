"""From Arrow's columns to vectors and ids."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.errors import Arg, InputError
from re_dist.io.formats import encoded, printed
from re_dist.io.formats.columns import Kind
from re_dist.io.rows import Faults, stored_type

INTEGER = r"^(0|-?[1-9][0-9]{0,18})$"

_SPARK_VECTOR = ["type", "size", "indices", "values"]
_LISTS = (pa.ListType, pa.LargeListType, pa.FixedSizeListType, pa.ListViewType)
_STRINGS = (pa.string(), pa.large_string(), pa.string_view())
_BYTES = (pa.binary(), pa.large_binary(), pa.binary_view())


def kind_of(cell: pa.DataType) -> Kind:
    if _number_type(cell) is not None:
        return "number"
    return "list" if _item_type(cell) is not None else "other"


def value_type(cells: Sequence[pa.DataType]) -> np.dtype:
    """The type that holds the values of these columns. Text is read as float64."""
    found = (_item_type(cell) if kind_of(cell) == "list" else _number_type(cell) for cell in cells)
    return np.result_type(*{np.float64 if each is None else each for each in found})


def is_list(cell: pa.DataType) -> bool:
    cell = plain_type(cell)
    return isinstance(cell, _LISTS) and not pa.types.is_map(cell)


def is_text(cell: pa.DataType) -> bool:
    """Whether cells are strings, bytes, or lists of strings, any of which may spell numbers."""
    if _is_uuid(cell):
        return False
    cell = plain_type(cell)
    if is_list(cell):
        return cell.value_type in _STRINGS
    return cell in _STRINGS or cell in _BYTES or pa.types.is_fixed_size_binary(cell)


def in_records(cell: pa.DataType) -> bool:
    """Whether each number of a list is in a record of its own, as BigQuery exports them."""
    item = plain_type(cell).value_type if is_list(cell) else cell
    alone = item is not cell and pa.types.is_struct(item) and item.num_fields == 1
    return alone and item[0].name in ("element", "item", "array", "array_element", "value")


def as_texts(cells: pa.Array) -> list[Any]:
    """Strings or bytes. A list of strings becomes one."""
    found = plain(cells).to_pylist()
    if is_list(cells.type):
        return [",".join(map(str, items)) if items else None for items in found]
    return found


def parse(texts: Sequence[Any], name: str, raw: str | None, mark: str) -> tuple[pa.Array, Faults]:
    """Strings or bytes as lists: of `raw` values if that type is given, and else as printed."""
    if raw:
        return encoded.parse(texts, raw)
    strings = [text.decode("latin-1") if isinstance(text, bytes) else text for text in texts]
    return printed.parse(strings, name, mark)


def only_items(cells: pa.Array) -> tuple[pa.Array, np.ndarray]:
    """The item of each list that has just one, with a null for the others, and their lengths."""
    cells = plain(cells)
    counts = np.maximum(_lengths(cells), 0).astype(np.int64)
    return cells.flatten().take(pa.array(np.cumsum(counts) - counts, mask=counts != 1)), counts


def dimension(batches: Iterable[tuple[pa.Array, Faults]], name: str) -> int:
    """The usual length in the first batch of lists that shows one, or 0 if all are null."""
    for lists, faults in batches:
        if d := usual_length(lists):
            return d
        if cause := next((cause for cause in faults.values() if cause != "is null"), None):
            raise InputError(f"no vector can be read in column {name}: the first " + cause)
    return 0


def usual_length(cells: pa.Array) -> int:
    """The most common length of these lists, or 0 if all are null or empty."""
    lengths = _lengths(plain(cells))
    values, first, counts = np.unique(lengths[lengths > 0], return_index=True, return_counts=True)
    return int(values[np.lexsort((first, -counts))[0]]) if len(values) else 0


def as_vectors(columns: Sequence[pa.Array], d: int) -> tuple[np.ndarray, Faults]:
    """One column of lists, or `d` of numbers, as rows."""
    dtype = value_type([column.type for column in columns])
    if len(columns) == 1 and kind_of(columns[0].type) == "list":
        return _from_lists(plain(columns[0]), d, dtype)
    block, faults = np.empty((d, len(columns[0])), dtype), Faults()
    for j, column in enumerate(columns):
        if kind_of(column.type) == "list":  # as text is parsed
            column = only_items(column)[0]
        block[j], nulls = _numbers(plain(column), dtype)
        faults |= dict.fromkeys(nulls.tolist(), "holds a null or NaN value")
    return block.T, faults


def holds_text_ids(cell: pa.DataType) -> bool:
    """Whether ids of this type are strings, and not integers."""
    if _is_uuid(cell):
        return True
    cell = plain_type(cell)
    if pa.types.is_integer(cell):
        return False
    if cell in _STRINGS:
        return True
    raise InputError(f"the id column holds {cell}, and ids must be integers or strings")


def as_ids(cells: pa.Array, text: bool, locate: Callable[[int], str], first: int) -> pa.Array:
    """The ids of the rows from `first` on, as strings if `text` and else as int64."""
    if _is_uuid(cells.type):
        cells = pa.array([value and str(value) for value in cells.to_pylist()], pa.string())
    cells = plain(cells)
    if cells.null_count:
        row = pc.index(cells.is_null(), True).as_py()
        raise InputError(
            "has no id", "give it one", "leave out " + Arg("id_column"), at=locate(first + row)
        )
    if not text and cells.type == pa.uint64() and len(cells) and pc.max(cells).as_py() >= 1 << 63:
        row = int(np.argmax(cells.to_numpy() >= 1 << 63))
        raise InputError(
            "its id does not fit in int64", "store the ids as strings", at=locate(first + row)
        )
    return cells.cast(pa.string() if text else pa.int64())


def exact_integers(texts: pa.Array) -> pa.Array | None:
    """Strings as int64, or None if anything would be lost by it, as from 007."""
    if pc.all(pc.match_substring_regex(texts, INTEGER)).as_py() is False:
        return None
    try:
        return texts.cast(pa.int64())
    except pa.ArrowInvalid:
        return None


def _from_lists(cells: pa.Array, d: int, dtype: np.dtype) -> tuple[np.ndarray, Faults]:
    lengths = _lengths(cells)
    faults: Faults = {
        row: "is null" if lengths[row] < 0 else f"has {lengths[row]} values, and most rows have {d}"
        for row in np.flatnonzero(lengths != d).tolist()
    }
    good = lengths == d
    sparse = np.zeros(len(cells), bool)
    if pa.types.is_struct(cells.type):
        sparse = good & (cells.field("type").fill_null(1).to_numpy() == 0)
        thin, cells = cells.filter(pa.array(sparse)), cells.field("values")
        good &= ~sparse
    items = (cells if good.all() else cells.filter(pa.array(good))).flatten()
    values, nulls = _numbers(items.flatten()[0] if in_records(cells.type) else items, dtype)
    faults |= dict.fromkeys(np.flatnonzero(good)[nulls // d].tolist(), "holds a null or NaN value")
    if good.all():
        return values.reshape(len(cells), d), faults
    block = np.zeros((len(cells), d), dtype)
    block[good] = values.reshape(-1, d)
    if sparse.any():
        places = thin.field("indices")
        rows = np.repeat(np.flatnonzero(sparse), _lengths(places))
        block[rows, places.flatten().to_numpy()] = thin.field("values").flatten().to_numpy()
    return block, faults


def _lengths(cells: pa.Array) -> np.ndarray:
    """-1 for a null."""
    if pa.types.is_struct(cells.type):
        _, size, _, values = cells.flatten()
        found = pc.coalesce(size.cast(pa.int64()), pc.list_value_length(values).cast(pa.int64()))
    else:
        found = pc.list_value_length(cells)
    return found.fill_null(-1).to_numpy()


def _numbers(cells: pa.Array, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """The values, with zero for each null, and the places of the nulls."""
    if pa.types.is_decimal(cells.type):
        cells = cells.cast(pa.float64())
    if not cells.null_count:
        return cells.to_numpy(zero_copy_only=False).astype(dtype, copy=False), np.empty(0, np.int64)
    null = cells.is_null().to_numpy(zero_copy_only=False)
    values = np.zeros(len(cells), dtype)
    values[~null] = cells.drop_null().to_numpy(zero_copy_only=False)
    return values, np.flatnonzero(null)


def plain(cells: Any) -> pa.Array:
    if isinstance(cells, pa.ExtensionArray):
        cells = cells.storage
    if not pa.types.is_dictionary(cells.type):
        return cells
    values = cells.dictionary
    if values.type == pa.string_view():  # as Polars gives them, and which cannot be picked from
        values = values.cast(pa.string())
    return values.take(cells.indices)


def plain_type(cell: Any) -> pa.DataType:
    if isinstance(cell, pa.BaseExtensionType):
        cell = cell.storage_type
    return cell.value_type if pa.types.is_dictionary(cell) else cell


def _number_type(cell: pa.DataType) -> np.dtype | None:
    if pa.types.is_decimal(cell):
        return np.dtype(np.float64)
    if pa.types.is_boolean(cell):
        return np.dtype(np.uint8)
    if pa.types.is_integer(cell) or pa.types.is_floating(cell):
        kind = "f" if pa.types.is_floating(cell) else "ui"[pa.types.is_signed_integer(cell)]
        return stored_type(np.dtype(f"{kind}{cell.byte_width}"), "the column")
    return None


def _item_type(cell: pa.DataType) -> np.dtype | None:
    cell = plain_type(cell)
    if pa.types.is_struct(cell) and [field.name for field in cell] == _SPARK_VECTOR:
        cell = cell.field("values").type
    if not is_list(cell):
        return None
    return _number_type(cell.value_type[0].type if in_records(cell) else cell.value_type)


def _is_uuid(cell: pa.DataType) -> bool:
    return getattr(cell, "extension_name", None) == "arrow.uuid"
