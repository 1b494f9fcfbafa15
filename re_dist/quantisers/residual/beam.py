"""The compiled search for additive codes: a beam, and then revisiting one codeword at a time.

Half a code's squared error, less a constant, is the sum of a `single` cost for each of its
codewords and a `pairs` cost for each two of them. So the search never touches a vector.
"""

from typing import Any, NamedTuple

import numpy as np

from re_dist.native import Array3, Array4, Matrix, Out, Vector, inlined, kernel
from re_dist.vectors.simd.lanes import (
    LANES,
    aligned,
    bits_set,
    lanes_within,
    least,
    load,
    lowest_bit,
    minimum,
    splat,
    store,
)

BISECTIONS = 8
"""To find a limit that little more than a beam of costs are within. More leave fewer to sort."""
MOST_ROUNDS = 4
"""Of revisiting every codeword. Nearly all codes settle in two."""


class Beam(NamedTuple):
    """One thread's scratch space, for a beam of some width over B codebooks of K codewords."""

    costs: Matrix[np.float32]  # (width, K) of each code's next codewords
    minima: Matrix[np.float32]  # (width, 16) the least of those, by lane
    scores: Vector[np.float32]  # (width + 1,) ascending
    picks: Vector[np.int64]  # (width + 1,) their places in `costs`
    codes: Array3[np.uint8]  # (2, width, B) uint8: before and after a codebook
    places: Vector[np.int64]  # (B,) where a code's codewords begin in `pairs`


def new_beam(width: int, n_codebooks: int, size: int) -> Beam:
    return Beam(
        aligned((width, size), np.float32),
        aligned((width, LANES), np.float32),
        np.zeros(width + 1, np.float32),
        np.zeros(width + 1, np.intp),
        np.zeros((2, width, n_codebooks), np.uint8),
        np.zeros(n_codebooks, np.intp),
    )


@inlined
def _price(
    single: np.ndarray,
    pairs: np.ndarray,
    m: int,
    code: np.ndarray,
    count: int,
    base: float,
    beam: Beam,
    b: int,
) -> None:
    """costs[b] ← `base` and what each codeword of codebook m adds to `code[:count]`."""
    n_codebooks, size, places = len(pairs), pairs.shape[3], beam.places
    for j in range(count):
        places[j] = ((m * n_codebooks + j) * size + code[j]) * size
    lowest, start = splat(single, np.inf), splat(single, base)
    if size >= 4 * LANES:  # four sums at once hide the latency of an addition
        for at in range(0, size, 4 * LANES):
            own = m * size + at
            s0, s1 = start + load(single, own), start + load(single, own + LANES)
            s2, s3 = start + load(single, own + 2 * LANES), start + load(single, own + 3 * LANES)
            for j in range(count):
                pair = places[j] + at
                s0, s1 = s0 + load(pairs, pair), s1 + load(pairs, pair + LANES)
                s2, s3 = s2 + load(pairs, pair + 2 * LANES), s3 + load(pairs, pair + 3 * LANES)
            store(beam.costs, b * size + at, s0)
            store(beam.costs, b * size + at + LANES, s1)
            store(beam.costs, b * size + at + 2 * LANES, s2)
            store(beam.costs, b * size + at + 3 * LANES, s3)
            lowest = minimum(minimum(minimum(s0, s1), minimum(s2, s3)), lowest)
    else:
        for at in range(0, size, LANES):
            cost = start + load(single, m * size + at)
            for j in range(count):
                cost = cost + load(pairs, places[j] + at)
            store(beam.costs, b * size + at, cost)
            lowest = minimum(cost, lowest)
    store(beam.minima, b * LANES, lowest)


@inlined
def _limit(beam: Beam, count: int) -> Any:
    """A cost that at least a beam's width of the `count` codes' next codewords are within."""
    width, minima = len(beam.costs), beam.minima
    if count * LANES < width:
        return np.inf
    lowest, high = splat(minima, np.inf), np.float32(-np.inf)
    for b in range(count):
        lowest = minimum(load(minima, b * LANES), lowest)
        if b * LANES < width:
            high = max(high, -least(splat(minima, 0.0) - load(minima, b * LANES)))
    low = least(lowest)
    for _ in range(BISECTIONS):
        middle, within = np.float32(0.5) * (low + high), 0
        for b in range(count):
            within += bits_set(lanes_within(load(minima, b * LANES), splat(minima, middle)))
        low, high = (low, middle) if within >= width else (middle, high)
    return high


@inlined
def _keep_best(beam: Beam, count: int) -> int:
    """Sort the least costs into `scores` and `picks`, and say how many there are."""
    (width, size), scores, picks = beam.costs.shape, beam.scores, beam.picks
    limit, kept = splat(scores, _limit(beam, count)), 0
    for b in range(count):
        lanes = lanes_within(load(beam.minima, b * LANES), limit)
        for at in range(0, size if lanes else 0, LANES):
            within = lanes_within(load(beam.costs, b * size + at), limit)
            while within:
                codeword = at + lowest_bit(within)
                within &= within - 1
                cost, place = beam.costs[b, codeword], kept
                while place and scores[place - 1] > cost:
                    scores[place], picks[place] = scores[place - 1], picks[place - 1]
                    place -= 1
                scores[place], picks[place] = cost, b << 8 | codeword
                kept = min(kept + 1, width)
    return kept


@inlined
def _revisit(single: np.ndarray, pairs: np.ndarray, code: np.ndarray, beam: Beam) -> float:
    """Change one codeword at a time while that helps. Gives the code's cost."""
    n_codebooks, size, unchanged = len(pairs), pairs.shape[3], 0
    for visit in range(MOST_ROUNDS * n_codebooks):
        m = visit % n_codebooks
        _price(single, pairs, m, code, n_codebooks, 0.0, beam, 0)
        best = least(load(beam.minima, 0))
        unchanged += 1
        if best < beam.costs[0, code[m]]:
            at, limit, unchanged = 0, splat(single, best), 1
            while not lanes_within(load(beam.costs, at), limit):
                at += LANES
            code[m] = at + lowest_bit(lanes_within(load(beam.costs, at), limit))
        if unchanged == n_codebooks:
            break
    cost = 0.0
    for m in range(n_codebooks):
        cost += single[m * size + code[m]]
        for j in range(m):
            cost += pairs[m, j, code[j], code[m]]
    return cost


@kernel
def search(
    singles: Matrix[np.float32],
    pairs: Array4[np.float32],
    beam: Out[Beam],
    revisited: int,
    last: Out[Matrix[np.uint8]],
    found: Out[Array3[np.uint8]],
) -> None:
    """found: (n, count, B) ← each row's best codes, the very best first.

    `singles` is (n, B·K), and `pairs[m, j, a, b]` pairs codeword a of codebook j with b of m.
    The best `revisited` codes of the beam are revisited; so is a row's `last` code, if given.
    """
    n_codebooks = len(pairs)
    for i in range(len(singles)):
        single, count = singles[i], 1
        beam.scores[0] = 0
        for m in range(n_codebooks):
            before, after = beam.codes[m & 1], beam.codes[(m + 1) & 1]
            for b in range(count):
                _price(single, pairs, m, before[b], m, beam.scores[b], beam, b)
            count = _keep_best(beam, count)
            if not count:  # every cost overflowed
                count, beam.picks[0] = 1, 0
            for b in range(count):
                for j in range(m):
                    after[b, j] = before[beam.picks[b] >> 8, j]
                after[b, m] = beam.picks[b] & 255
        codes, best, lowest = beam.codes[n_codebooks & 1], 0, np.inf
        for b in range(min(revisited, count)):
            cost = _revisit(single, pairs, codes[b], beam)
            if cost < lowest:
                best, lowest = b, cost
        stays = len(last) > 0 and _revisit(single, pairs, last[i], beam) <= lowest
        for b in range(found.shape[1]):
            chosen = best if b == 0 or b >= count else 0 if b == best else b
            for m in range(n_codebooks):
                found[i, b, m] = last[i, m] if stays and b == 0 else codes[chosen, m]
