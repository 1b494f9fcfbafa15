"""What a folder may hold after the jobs so far, worked out on plain dictionaries.

A row is an id and a whole number, its value. Its vector has that length, so one search from the
origin shows which vector each id has.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

DIMENSION, MOST_ROWS = 4, 200
ORIGIN = np.zeros((1, DIMENSION), "f4")
BUILD, ADD, REPLACE, REMOVE = "build", "add", "replace", "remove"


def table_of(rows):
    """A Parquet file, whose size depends only on the number of rows and the ids' lengths."""
    ids, values = zip(*rows, strict=True)
    vectors = np.sin(np.outer(values, np.arange(1, DIMENSION + 1)))
    vectors *= (values / np.linalg.norm(vectors, axis=1))[:, None]
    column = pa.FixedSizeListArray.from_arrays(vectors.astype("f4").ravel(), DIMENSION)
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(
        pa.table({"id": ids, "vector": column}), sink := pa.BufferOutputStream(), **plain
    )
    return sink.getvalue().to_pybytes()


def rows_found(scores, ids):
    """Those that a search from the `ORIGIN` shows. A missing neighbour has a vast score."""
    found = zip(ids[0].tolist(), scores[0].tolist(), strict=True)
    return tuple(sorted((str(key), round(score**0.5)) for key, score in found if score < 1e30))


@dataclass(frozen=True)
class Outcome:
    """How a job ended. It `crashed` if its error is none that re-dist documents."""

    value: Any = None
    error: str | None = None
    crashed: bool = False


@dataclass(frozen=True)
class Edit:
    """What a job is asked to do. No two have the same `rows`, unless one is the other's retry."""

    kind: str
    rows: tuple = ()
    removed: tuple = ()
    resume: bool = False


@dataclass(frozen=True)
class State:
    """`rows` is None before the first build, and `adds` has the plain adds since the last.

    The jobs in `applied` have had their effect.
    """

    rows: tuple | None = None
    adds: frozenset = field(default_factory=frozenset)
    applied: frozenset = field(default_factory=frozenset)

    def after(self, edit):
        """None if the edit must be refused."""
        new = {str(key): value for key, value in edit.rows}
        if edit.kind == BUILD:
            return replace(self, rows=tuple(sorted(new.items())), adds=frozenset())
        if self.rows is None:
            return None
        if edit.kind == ADD and edit.resume and edit.rows in self.adds:
            return self
        gone = set(map(str, edit.removed))
        kept = {key: value for key, value in self.rows if key not in gone}
        if edit.kind == ADD and kept.keys() & new.keys():
            return None
        adds = self.adds | ({edit.rows} if edit.kind == ADD else set())
        return replace(self, rows=tuple(sorted((kept | new).items())), adds=adds)


class Dictionary:
    """Every `State` that agrees with all that was seen. An edit that changes no row leaves two."""

    def __init__(self):
        self._states = {State()}

    @property
    def rows(self):
        return next(iter(self._states)).rows

    def may_refuse(self, edit):
        return any(state.after(edit) is None for state in self._states)

    def ran(self, job, edits):
        """The job has run for a while, and may now have made one of these edits, once."""
        for state in [state for state in self._states if job not in state.applied]:
            for after in filter(None, map(state.after, edits)):
                self._states.add(replace(after, applied=after.applied | {job}))

    def saw(self, rows):
        """False if the folder cannot hold these."""
        return self._keep(lambda state: state.rows == rows)

    def ended(self, job, applied):
        """False if the job's word on whether it was `applied` cannot be true."""
        return self._keep(lambda state: (job in state.applied) == applied)

    def _keep(self, agrees):
        self._states = set(filter(agrees, self._states))
        return bool(self._states)
