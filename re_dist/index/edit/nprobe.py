"""Storing another nprobe in an index."""

from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.job import open_job
from re_dist.engine.session import Report, Session
from re_dist.index.edit.change import Change, apply
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.stored import numbering_of
from re_dist.index.write.contents import read_contents
from re_dist.io.output import OutputFolder


def store_nprobe(session: Session, old: PinnedIndex, nprobe: int, scan: Report) -> None:
    """Replace the index in one step, as an add of no rows would. `scan` is what it then scans."""
    before = old.report
    with OutputFolder(old.folder, overwrite=True, resume=True) as folder:
        old.require_unchanged()
        work = folder.checkpoints / "nprobe"  # an unfinished add may have checkpoints beside it
        work.delete_tree()
        change = Change(
            staging=work / "written",
            numbering=numbering_of(before),
            nprobe=nprobe,
            on_disk=before["on_disk"],
        )
        try:
            with open_job(session.resources, checkpoints=Checkpoints(work, {})) as job:
                report = apply(
                    job, folder, old, read_contents(job, old, with_ids=False), change
                ).report
        except BaseException:
            work.delete_tree()
            raise
        report["lists"]["expected_scan"] = scan
        folder.publish(before | report)
