"""PLY and PCD.

plyfile and pypcd4 understand the headers. Both would allocate whatever a header claims, so its
claims are checked first; and plain rows go to NumPy, which is a hundred times faster at them.
"""

import codecs
import io
import re
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from re_dist.errors import InputError, import_extra
from re_dist.io.formats.names import listed
from re_dist.io.formats.part import check_loadable

MAX_HEADER = 1 << 16
MAX_FIELDS = 4_096
LZF_RATIO = 88  # at best, 3 bytes stand for 264

_ELEMENT = re.compile(r"element\s+(\S+)\s+(\d+)")


def read_ply(data: bytes, where: object) -> np.ndarray:
    """The vertices, (n, 3) or as records of x, y and z. A mesh's faces are not read."""
    plyfile = import_extra("plyfile", "clouds")
    lines, body = _split(data, rb"end_header", where)
    above = len(lines)
    lines = [line for line in lines if not line.startswith(("comment", "obj_info"))]
    counts = {m[1]: int(m[2]) for m in map(_ELEMENT.fullmatch, lines) if m}
    if "vertex" not in counts or sum(line.startswith("element") for line in lines) != len(counts):
        raise InputError(
            "its header gives no count of vertices, or is damaged", at=where, kind="damaged"
        )

    def parse(wanted: dict[str, int], rows: bytes) -> Any:
        header = "\n".join([*lines, ""])
        header = _ELEMENT.sub(lambda m: f"element {m[1]} {wanted.get(m[1], 0)}", header)
        return plyfile.PlyData.read(io.BytesIO(header.encode() + rows), mmap=False)

    layout = parse({}, b"")
    record = layout["vertex"].dtype(layout.byte_order)
    axes, n = _axes(record.names, where), counts["vertex"]
    needed = dict(list(counts.items())[: list(counts).index("vertex") + 1])
    _check_claim(sum(needed.values()), 1, len(body), where)
    if record.hasobject or sum(needed.values()) > n:  # rows of varying length, or others before
        check_loadable(sum(count * layout[e].dtype().itemsize for e, count in needed.items()))
        rows = parse(needed, bytes(body))["vertex"].data
    elif layout.text:
        return _text_rows(body, n, len(record), axes, above, where)
    else:
        _check_claim(n, record.itemsize, len(body), where)
        rows = np.frombuffer(body, record, n)
    return rows[[record.names[j] for j in axes]]


def read_pcd(data: bytes, where: object) -> np.ndarray:
    """The points, (n, 3), or as records of x, y and z."""
    pypcd4 = import_extra("pypcd4", "clouds")
    lines, body = _split(data, rb"DATA[ \t]+\w+", where)
    given = {words[0]: words[1:] for words in map(str.split, lines) if words}
    # Older files leave out COUNT or POINTS, and nothing here depends on the version.
    current = [line for line in lines if not line.startswith("VERSION")]
    try:
        n = int(given["WIDTH"][0]) * int(given.get("HEIGHT", ["1"])[0])
        defaults = ["COUNT" + " 1" * len(given["FIELDS"]), f"POINTS {n}"]
        meta = pypcd4.MetaData.parse_header(defaults + current)
        sizes = [size * count for size, count in zip(meta.size, meta.count, strict=True)]
    except (KeyError, IndexError, ValueError):
        raise InputError(
            "its header is damaged; FIELDS, SIZE, TYPE, COUNT, WIDTH or DATA is missing or wrong",
            at=where,
            kind="damaged",
        ) from None
    if sum(meta.count) > MAX_FIELDS:
        raise InputError(f"has more than {MAX_FIELDS:,} values a point, the limit", at=where)
    if meta.points != n:
        raise InputError(f"its header claims both {meta.points:,} points and {n:,}", at=where)
    names = meta.build_dtype().names
    axes = _axes(names, where)
    if meta.data == pypcd4.Encoding.ASCII:
        return _text_rows(body, n, len(names), axes, len(lines), where)
    if meta.data == pypcd4.Encoding.BINARY:
        _check_claim(n, sum(sizes), len(body), where)
    elif n:
        packed, unpacked = struct.unpack("<II", body[:8])
        if packed > len(body) - 8 or not n * sum(sizes) == unpacked <= LZF_RATIO * packed:
            raise _cut_off(n, where)
        check_loadable(unpacked)
    stream = io.BytesIO(meta.compose_header().encode() + body)
    return pypcd4.PointCloud.from_fileobj(stream).pc_data[[names[j] for j in axes]]


def encode_ply(points: np.ndarray) -> bytes:
    """Binary doubles, which keep survey coordinates whole. Writing them needs no extra."""
    fields = "".join(f"property double {axis}\n" for axis in "xyz")
    header = f"ply\nformat binary_little_endian 1.0\nelement vertex {len(points)}\n{fields}"
    return f"{header}end_header\n".encode() + points.astype("<f8").tobytes()


def _split(data: bytes, last_line: bytes, where: object) -> tuple[list[str], memoryview]:
    """The header's lines, and the rest."""
    end = re.search(rb"(?m)^" + last_line + rb"[ \t]*\r?\n", data[:MAX_HEADER])
    if end is None:
        raise InputError(
            f"has no end to its header in the first {MAX_HEADER:,} bytes; it is cut off, or not "
            "what its name says",
            at=where,
            kind="damaged",
        )
    header = data[: end.end()].removeprefix(codecs.BOM_UTF8)
    lines = [line.decode("ascii", "replace").strip() for line in header.splitlines()]
    return lines, memoryview(data)[end.end() :]


def _axes(names: Sequence[str], where: object) -> list[int]:
    lower = [name.lower() for name in names]
    if not {"x", "y", "z"} <= set(lower):
        raise InputError(f"its points have no x, y and z; they have {listed(names)}", at=where)
    return [lower.index(axis) for axis in "xyz"]


def _text_rows(
    body: memoryview, n: int, width: int, axes: list[int], above: int, where: object
) -> np.ndarray:
    """The columns `axes` of the first n rows. `above` lines come before them in the file."""
    rows: list[bytes] = []
    for number, line in enumerate(io.BytesIO(body), above + 1):
        if len(rows) == n:
            break
        if count := len(line.split()):
            if count != width:
                raise InputError(
                    f"has {count} values, and the header says {width}", at=where, line=number
                )
            rows.append(line)
    if len(rows) < n:
        raise _cut_off(n, where)
    return np.loadtxt(rows, usecols=axes, ndmin=2, comments=None) if n else np.empty((0, 3))


def _check_claim(n: int, size: int, held: int, where: object) -> None:
    if n * size > held:
        raise _cut_off(n, where)


def _cut_off(n: int, where: object) -> InputError:
    return InputError(
        f"its header claims {n:,} points, and it does not hold them; it is cut off or damaged, so "
        "copy or write it again",
        at=where,
        kind="damaged",
    )
