"""JSON Lines, which stream, and JSON documents, which are read whole."""

import json

from re_dist.io.formats.blocks import MAX_LINE_BYTES
from re_dist.io.formats.json.document import JsonPart
from re_dist.io.formats.json.lines import JsonLinesPart
from re_dist.io.formats.part import Part, Selection
from re_dist.io.formats.streams import content_of
from re_dist.io.formats.text.decoding import unmarked
from re_dist.io.storage import Entry


def open_json(file: Entry, selection: Selection) -> Part:
    """The content tells lines from a document, since Spark and pandas call both .json."""
    head, lines = b"", list[bytes]()
    for piece in content_of(file.open()):
        head += piece
        if b"\n" in piece or b"\r" in piece:
            lines = unmarked(head).strip().splitlines()[:2]
        if len(lines) > 1 or len(head) > MAX_LINE_BYTES:
            break
    named = any(ending in file.location.name.lower() for ending in (".jsonl", ".ndjson"))
    if len(lines) > 1 and (_is_whole(lines[0]) or (named and lines[0][:1] == lines[1][:1])):
        return JsonLinesPart(file, selection)
    return JsonPart(file, selection)


def _is_whole(line: bytes) -> bool:
    try:
        json.loads(line.decode(errors="replace"))
    except (ValueError, RecursionError):
        return False
    return True
