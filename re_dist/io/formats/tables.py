"""Finding the vectors in an Arrow table, however they are wrapped."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from re_dist.errors import InputError
from re_dist.io.formats import cells, encoded
from re_dist.io.formats.columns import Choice, Column, choose_columns, judge_cells, meant_by
from re_dist.io.formats.labels import SAMPLE_ROWS
from re_dist.io.formats.names import names_vector
from re_dist.io.formats.part import MAX_NESTING, Part, Selection
from re_dist.io.rows import MAX_DIMENSION, Faults, matrix_shape

Path = tuple[str, ...]
Batches = Callable[[Sequence[str], int], Iterable[Any]]
"""Given the names of columns and a count of rows, the table in batches of about that many."""

_JUDGED_ROWS = SAMPLE_ROWS // 8  # that tell what a column of text, bytes or lists holds
_SOME = 4  # stands for the width of a column whose values cannot be counted


@dataclass(frozen=True)
class Wrapping:
    """The `paths` of nested fields by name, the type of `raw` bytes, and text's decimal `mark`."""

    paths: Mapping[str, Path] = field(default_factory=dict)
    raw: str | None = None
    mark: str = "."

    def path(self, name: str) -> Path:
        return self.paths.get(name, (name,))

    def needed(self, names: Iterable[str]) -> tuple[str, ...]:
        """The table's own columns that hold these."""
        return tuple(dict.fromkeys(self.path(name)[0] for name in names))

    def leaf(self, batch: Any, name: str) -> tuple[pa.Array, Faults]:
        """A column or field, out of any lists of one around it."""
        top, *fields = self.path(name)
        found, faults = batch.column(top), Faults()
        if isinstance(found, pa.ChunkedArray):  # combine_chunks copies even a single chunk
            found = found.chunk(0) if found.num_chunks == 1 else found.combine_chunks()
        for inner in (*fields, None):
            while _wraps(found.type):
                found, counts = cells.only_items(found)
                for row in np.flatnonzero(counts > 1).tolist():
                    faults[row] = f"holds {counts[row]} vectors or records, and a row must hold one"
            if inner is not None:
                found = cells.plain(found)
                found = pc.struct_field(found, [found.type.get_field_index(inner)])
        return found, faults

    def values(self, batch: Any, name: str) -> tuple[pa.Array, Faults]:
        """A column as numbers or as lists of them."""
        found, faults = self.leaf(batch, name)
        if cells.kind_of(found.type) != "other":
            return found, faults
        found, more = cells.parse(cells.as_texts(found), name, self.raw, self.mark)
        return found, more | faults

    def vectors(self, batch: Any, names: Sequence[str], d: int) -> tuple[np.ndarray, Faults]:
        columns, causes = zip(*(self.values(batch, name) for name in names), strict=True)
        block, faults = cells.as_vectors(columns, d)
        for some in causes:
            faults |= some
        return block, faults


@dataclass(frozen=True)
class Found:
    """The vectors and ids of Arrow tables of one schema. `d` is 0 if every vector is null."""

    names: tuple[str, ...]
    d: int
    dtype: np.dtype
    id_name: str | None
    text_ids: bool
    wrapping: Wrapping
    choice: Choice


def find_vectors(schema: pa.Schema, batches: Batches, selection: Selection) -> Found:
    if len(set(schema.names)) < len(schema.names):
        twice = next(name for name in schema.names if schema.names.count(name) > 1)
        raise InputError(f"has two columns named {twice}", "rename one")
    types, paths = {column.name: column.type for column in schema}, {}
    for column in schema:
        for path, leaf in _leaves(column.type, (column.name,), 0):
            if len(path) == 1:
                types[column.name] = leaf
            elif (name := ".".join(path)) not in types:
                types[name], paths[name] = leaf, path
    names, wrapping = list(types), Wrapping(paths, mark=selection.decimal or ".")

    def first(some: Sequence[str], rows: int) -> Any:
        return next(filter(len, batches(wrapping.needed(some), rows)))

    def sample(places: Sequence[int]) -> np.ndarray:
        some = [names[j] for j in places]
        block, faults = wrapping.vectors(first(some, SAMPLE_ROWS), some, len(some))
        block = block.astype(np.float64)
        block[list(faults)] = np.nan
        return block

    columns = _by_type(schema, types, selection)
    if unsettled := _unsettled(columns, types, selection):
        batch = first([names[j] for j in unsettled], _JUDGED_ROWS)
        for j in unsettled:
            columns[j] = _by_content(columns[j], *wrapping.leaf(batch, names[j]))
    choice = choose_columns(columns, sample, selection)
    chosen = tuple(names[j] for j in choice.vectors)
    id_name = None if choice.ids is None else names[choice.ids]
    kept = {name: paths[name] for name in (*chosen, id_name) if name in paths}
    wrapping, d = replace(wrapping, paths=kept, raw=choice.raw), len(chosen)
    if choice.raw and not cells.is_text(types[chosen[0]]):
        raise InputError(f"column {chosen[0]} holds {types[chosen[0]]}, not raw bytes")
    if choice.lists:
        some = batches(wrapping.needed(chosen), _JUDGED_ROWS)
        d = cells.dimension((wrapping.values(batch, chosen[0]) for batch in some), chosen[0])
    dtype = cells.value_type([types[name] for name in chosen])
    dtype = encoded.value_type(choice.raw) if choice.raw else dtype
    text_ids = id_name is not None and cells.holds_text_ids(types[id_name])
    return Found(chosen, d, dtype, id_name, text_ids, wrapping, choice)


def adopt(part: Part, found: Found, schema: pa.Schema) -> None:
    """Tell a file's part what was found in it."""
    matrix_shape((1, found.d or 1), part.file.location)
    part.available = tuple(f"{column.name}: {column.type}" for column in schema)
    part.columns, part.d, part.dtype = found.names, found.d, found.dtype
    part.left_out, part.raw = found.choice.left_out, found.choice.raw
    part.id_column, part.text_ids = found.id_name, found.text_ids


def _leaves(cell: Any, path: Path, depth: int) -> Iterator[tuple[Path, pa.DataType]]:
    if depth > MAX_NESTING:
        raise InputError(f"column {path[0]} is nested over {MAX_NESTING} deep, the limit")
    inner = cells.plain_type(cell)
    if _wraps(cell):
        yield from _leaves(inner.value_type, path, depth + 1)
    elif pa.types.is_struct(inner) and cells.kind_of(inner) != "list":
        for child in inner:
            yield from _leaves(child.type, (*path, child.name), depth + 1)
    else:
        yield path, cell


def _wraps(cell: pa.DataType) -> bool:
    """Whether this is a list of something other than a vector's values."""
    return cells.is_list(cell) and cells.kind_of(cell) != "list" and not cells.is_text(cell)


def _by_type(
    schema: pa.Schema, types: Mapping[str, pa.DataType], selection: Selection
) -> list[Column]:
    """A pandas index is no dimension."""
    index = () if selection.column else (schema.pandas_metadata or {}).get("index_columns", [])
    own = {column.name: column.type for column in schema}
    return [
        Column(
            name,
            "other" if name in index else cells.kind_of(cell),
            plain=own.get(name) == cell and not cells.in_records(cell),
            nested=name not in own,
        )
        for name, cell in types.items()
    ]


def _unsettled(
    columns: Sequence[Column], types: Mapping[str, pa.DataType], selection: Selection
) -> list[int]:
    """The columns whose cells must be seen. Text is slow to fetch, so that is spared if it can."""
    plain = [column.name for column in columns if column.kind == "list" and column.plain]
    places: Iterable[int] = range(len(columns))
    if selection.column is not None:
        places = meant_by(selection.column, columns)[0]
    elif len(plain) == 1 and (names_vector(plain[0]) or selection.order == tuple(plain)):
        places = [j for j in places if names_vector(columns[j].name)]

    def telling(column: Column) -> bool:
        cell = types[column.name]
        if column.kind == "other":
            return cells.is_text(cell) or pa.types.is_map(cell) or pa.types.is_null(cell)
        return column.kind == "list" or not column.plain

    return [j for j in places if telling(columns[j])]


def _by_content(column: Column, found: pa.Array, faults: Faults) -> Column:
    if 2 * len(faults) > len(found) - found.null_count + len(faults):
        if not (
            column.kind == "list" or pa.types.is_floating(found.type) or names_vector(column.name)
        ):
            return replace(column, kind="other")
        width = MAX_DIMENSION if column.kind == "list" else _SOME
        return replace(column, kind="hidden", width=width, why="it " + faults[min(faults)])
    if column.kind == "list":
        return replace(column, width=cells.usual_length(found))
    if column.kind == "number":
        return column
    if pa.types.is_map(found.type):
        values = found.type.item_type
        if not pa.types.is_floating(values) and cells.kind_of(values) != "list":
            return column
        return replace(column, kind="hidden", width=_SOME, why="maps are not read")
    return replace(judge_cells(column.name, cells.as_texts(found)), nested=column.nested)
