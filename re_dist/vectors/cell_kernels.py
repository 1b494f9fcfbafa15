"""The compiled search among the cells of `cells.py`."""

from typing import NamedTuple

import numpy as np

from re_dist.native import Matrix, Out, Vector, kernel
from re_dist.vectors.shortlist import Found, Table, check, limit, lower_bound
from re_dist.vectors.simd.bytes import (
    Tile,
    close_tile,
    measured,
    multiply,
    pack_row,
    rounding_error,
)
from re_dist.vectors.simd.lanes import (
    LANES,
    fused,
    lanes_within,
    load,
    lowest_bit,
    splat,
    store,
)
from re_dist.vectors.simd.tile import GROUP
from re_dist.vectors.sorting import counting_sort

_UNIT, _LENGTH, _ERROR, _LIMIT = range(4)


class Scratch(NamedTuple):
    tile: Tile
    packed: Tile  # all n rows
    sizes: Matrix[np.float32]  # (2, n) their lengths, and those of their rounding errors
    state: Matrix[np.float32]  # (4, 16) of the rows in the tile
    order: Vector[np.int32]  # (n · visits,) the visits, by cell
    ends: Vector[np.int64]


@kernel
def search_cells(
    rows: Matrix[np.float32],
    cells: Vector[np.int32],
    table: Table,
    starts: Vector[np.int64],
    scratch: Out[Scratch],
    found: Out[Found],
) -> None:
    """Rows that visit one cell meet it sixteen at a time, under the bounds of `shortlist.py`."""
    tile, packed, state, bounds = scratch.tile, scratch.packed, scratch.state, table.bounds
    for i in range(len(rows)):
        found.squares[i], longest, largest = measured(rows, i)
        pack_row(rows, i, longest, largest, packed, i)
        scratch.sizes[0, i] = np.sqrt(found.squares[i])
        scratch.sizes[1, i] = rounding_error(rows, i, packed.units[i])
    visits = np.uint32(len(cells) // len(rows))
    counting_sort(cells, scratch.order, scratch.ends)
    for place in range(len(cells)):
        scratch.order[place] = np.uint32(scratch.order[place]) // visits
    source, target = packed.rows.view(np.float32), tile.rows.view(np.float32)  # lanes are floats
    quads, begin = tile.rows.shape[1], 0
    for key in range(len(scratch.ends) - 1):
        cell, end = key % (len(starts) - 1), scratch.ends[key]
        for first in range(begin, end, LANES):
            store(state, _LIMIT * LANES, splat(state, -np.inf))
            for lane in range(min(LANES, end - first)):
                i = scratch.order[first + lane]
                for at in range(0, quads, LANES):
                    store(target, lane * quads + at, load(source, i * quads + at))
                state[_UNIT, lane], state[_LIMIT, lane] = packed.units[i], limit(table, found, i)
                state[_LENGTH, lane], state[_ERROR, lane] = scratch.sizes[0, i], scratch.sizes[1, i]
            close_tile(tile)
            units, lengths = load(state, _UNIT * LANES), load(state, _LENGTH * LANES)
            errors = load(state, _ERROR * LANES)
            for group in range(starts[cell], starts[cell + 1], GROUP):
                multiply(tile, bounds.packed, group)
                for j in range(group, group + GROUP):
                    dot = load(tile.dots, (j - group) * LANES) * units
                    unit, bias = splat(state, -bounds.packed.units[j]), splat(state, bounds.bias[j])
                    bound = lower_bound(fused(dot, unit, bias), lengths, errors, bounds, j)
                    lanes = lanes_within(bound, load(state, _LIMIT * LANES))
                    while lanes:
                        lane, lanes = lowest_bit(lanes), lanes & (lanes - 1)
                        i = scratch.order[first + lane]
                        check(rows, i, table, j, found)
                        state[_LIMIT, lane] = limit(table, found, i)
        begin = end
