"""The one migration of folders: releases 0.1 and 0.2 wrote no manifest.

They committed by a journal of moves, and kept their checkpoints directly under `.re-dist/`.
"""

import json
from contextlib import suppress

from re_dist.errors import InputError
from re_dist.io.manifest import WORK, Add, Manifest, StoredFile, is_inside
from re_dist.io.report import REPORT, parse_report
from re_dist.io.storage import Location, checksum_of

JOURNAL = f"{WORK}/journal.json"
STAGING = f"{WORK}/staging"


def unrecorded_manifest(folder: Location) -> Manifest:
    """What a folder's report, and the journal of a job that was killed, say of its version."""
    journal = (folder / JOURNAL).entry()
    entry = (journal and (folder / STAGING / REPORT).entry()) or (folder / REPORT).entry()
    if not entry or not (report := parse_report(data := entry.location.read_bytes(), folder)):
        return Manifest()
    paths, stale = {name: name for name in filter(is_inside, report["files"])}, ()
    adds: tuple[Add, ...] = ()
    with suppress(KeyError, TypeError):  # whoever opens the index names the key that is missing
        if report["fingerprint"].keys() & {"added to", "from"}:  # any source may have been an add
            adds = tuple(
                Add(source["digest"], source.get("stamps"), None, entry.modified)
                for source in report["sources"]
            )
    try:
        if journal and entry.location != folder / REPORT:
            stored = json.loads(journal.location.read_bytes())
            paths, stale = paths | stored["moves"], tuple(stored["remove"])
        files = {name: StoredFile(folder, name, path, None) for name, path in paths.items()}
        files[REPORT] = StoredFile.at(folder, REPORT, entry.location, checksum_of([data]))
        return Manifest(files=files, adds=adds, stale=stale).checked()
    except InputError:
        raise
    except (ValueError, KeyError, TypeError):
        raise InputError(
            "is damaged", "choose another folder", at=folder / JOURNAL, kind="damaged"
        ) from None


def clear_journal(folder: Location) -> None:
    """Once its moves are made, the job's files and checkpoints go."""
    (folder / STAGING).delete_tree()
    if (folder / JOURNAL).entry():
        (folder / WORK / "checkpoints").delete_tree()
        (folder / JOURNAL).delete()
