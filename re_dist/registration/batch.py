"""A list of pairs, each registered as a task of its own."""

import os
import re
from collections.abc import Iterator
from functools import partial
from pathlib import PurePath

from re_dist.engine.batch import Done, run_batch
from re_dist.engine.resources import Resources
from re_dist.errors import InputError
from re_dist.io.formats.part import Selection, check_loadable, guarded
from re_dist.io.storage import Location
from re_dist.io.text.decoding import decode_lines
from re_dist.io.text.records import WHITESPACE, records
from re_dist.registration.job import Pair, Product, run_pair
from re_dist.registration.settings import Settings

COLUMNS = ("source", "target", "init")


def read_pairs(path: str) -> list[Pair]:
    """A source, a target and perhaps a starting pose on each line, relative to the list."""
    where = Location.parse(path)
    if file := where.entry():
        check_loadable(file.size, where)
    lines, certain = guarded(where, lambda: decode_lines(where.read_bytes(), where))
    if not certain:
        raise InputError(f"{where}: is not UTF-8, so its file names are uncertain; save it as that")
    for separator in ("\t", ";", ",", WHITESPACE):
        rows = [row for row in records(lines, separator, where) if not row.comment]
        if rows and len(rows[0].cells) > 1:
            break
    order = list(COLUMNS)
    if rows and {"source", "target"} <= set(names := [c.strip().lower() for c in rows[0].cells]):
        order, rows = names, rows[1:]
    pairs = []
    for line, cells, _ in rows:
        given = {name: cell.strip() for name, cell in zip(order, cells, strict=False)}
        if not (given.get("source") and given.get("target")) or "".join(cells[len(order) :]):
            raise InputError(f"{where}, line {line}: should be SOURCE,TARGET or SOURCE,TARGET,INIT")
        pairs.append(Pair(*(_beside(where, given[name]) for name in COLUMNS if given.get(name))))
    if not pairs:
        raise InputError(f"{where}: lists no pairs")
    return pairs


def run_pairs(
    pairs: list[Pair], settings: Settings, selection: Selection, resources: Resources
) -> Iterator[tuple[str, Done[Pair, Product]]]:
    """Each pair's outcome in order, with a name for its folder, such as 0001-scan."""
    task = partial(run_pair, settings=settings, selection=selection)
    for number, done in enumerate(run_batch(task, pairs, resources), 1):
        stem = re.sub(r"[^\w-]", "_", PurePath(done.item.source.name).stem)[:50]
        yield f"{number:04}-{stem}", done


def _beside(where: Location, path: str) -> Location:
    if "://" in path or os.path.isabs(os.path.expanduser(path)):
        return Location.parse(path)
    return where.parent / path
