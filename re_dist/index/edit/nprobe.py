"""Storing other search settings in an index."""

from re_dist.engine.checkpoints import Checkpoints
from re_dist.engine.job import open_job
from re_dist.engine.session import Report, Session
from re_dist.index.edit.change import Change, apply
from re_dist.index.folder.pinned import PinnedIndex
from re_dist.index.folder.stored import numbering_of
from re_dist.index.model.search_settings import SearchSettings
from re_dist.index.write.contents import read_contents
from re_dist.io.output import OutputFolder


def store_settings(session: Session, old: PinnedIndex, asked: SearchSettings, scan: Report) -> None:
    """Replace the index in one step, as an add of no rows would. `scan` is what it then scans."""
    before = old.report
    with OutputFolder(old.folder, overwrite=True, resume=True) as folder:
        old.require_unchanged()
        work = folder.checkpoints / "nprobe"  # an unfinished add may have checkpoints beside it
        work.delete_tree()
        try:
            with open_job(session.resources, checkpoints=Checkpoints(work, {})) as job:
                found = read_contents(job, old, with_ids=False)
                change = Change(
                    staging=work / "written",
                    numbering=numbering_of(before),
                    settings=found.settings.overridden(asked, len(found.sizes)),
                    on_disk=before["on_disk"],
                )
                report = apply(job, folder, old, found, change).report
        except BaseException:
            work.delete_tree()
            raise
        report["lists"]["expected_scan"] = scan
        folder.publish(before | report)
