"""A copy of an index whose rows share ids, in which a search tells which row it found."""

from collections.abc import Sequence
from dataclasses import replace

from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.job import Job
from re_dist.index.evaluate.base import NumberedRows
from re_dist.index.folder.ids import INTEGERS, STRINGS, Numbering
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.runs import StoredRun
from re_dist.index.write.contents import Contents
from re_dist.index.write.draft import Change, write_draft
from re_dist.index.write.encoding import encode_rows
from re_dist.index.write.files import Form
from re_dist.index.write.placement import place
from re_dist.io.rows import Rows
from re_dist.vectors.metric import on_metric


def renumbered_copy(
    job: Job, index: PinnedIndex, found: Contents, base: Sequence[Rows]
) -> tuple[PinnedIndex, Contents, list[Rows]]:
    """The index's rows under their places as ids, and an index of them among the checkpoints.

    FAISS's file does not say which of an id's rows has which code, so they are encoded again.
    """
    assert job.checkpoints is not None and found.model is not None
    model, folder = found.model, job.checkpoints.location / "renumbered"
    counts, numbered = dict.fromkeys(found.rows, 0), list[Rows]()
    runs: dict[str, list[StoredRun]] = {name: [] for name in found.rows}
    for rows in base:
        first, shares = sum(counts.values()), place(rows.n, counts)
        numbered.append(NumberedRows(rows, Numbering(STRINGS, first)))
        own = replace(job, checkpoints=Checkpoints(folder / str(first), {}))
        points = on_metric(numbered[-1], model.metric)
        encoded = encode_rows(own, points, model, Numbering(INTEGERS), [*shares.values()])
        for name, some in zip(runs, encoded, strict=True):
            runs[name] += some
            counts[name] += shares[name]
    form = Form(model, found.settings, index.report["on_disk"])
    change = Change(Numbering(INTEGERS, sum(counts.values())), runs, by_position=False)
    draft = write_draft(job, index.folder, Contents.empty(list(runs)), form, change, "renumbered")
    return draft.index, replace(found, rows=counts), numbered
