"""Which reader opens which file."""

import os
import re
from importlib import import_module

from re_dist.errors import InputError
from re_dist.io.formats.part import Part, Selection, TableFolder, guarded
from re_dist.io.formats.streams import Stream
from re_dist.io.storage import Entry, Location

# By name, so that a job loads only the libraries that its input needs.
_READERS: dict[str, tuple[str, ...]] = {
    "fvecs": ("raw", "open_vecs", "<f4"),
    "bvecs": ("raw", "open_vecs", "u1"),
    "ivecs": ("raw", "open_vecs", "<i4"),
    "fbin": ("raw", "open_bin", "<f4"),
    "u8bin": ("raw", "open_bin", "u1"),
    "i8bin": ("raw", "open_bin", "i1"),
    "ibin": ("raw", "open_bin", "<i4"),
    "npy": ("raw", "open_npy"),
    "parquet": ("parquet", "ParquetPart"),
    "arrow": ("arrow", "ArrowPart"),
    "npz": ("npz", "NpzPart"),
    "mat": ("matlab", "open_mat"),
    "hdf5": ("hdf5", "open_hdf5"),
    "csv": ("delimited", "TextPart"),
    "json": ("json", "open_json"),
    "safetensors": ("safetensors", "SafetensorsPart"),
    "orc": ("orc", "OrcPart"),
    "lance": ("lance", "LancePart"),
    "xlsx": ("excel", "ExcelPart"),
    "word2vec": ("word2vec", "Word2VecPart"),
}
_ALIASES = {
    **dict.fromkeys(("pq", "parq"), "parquet"),
    **dict.fromkeys(("feather", "ipc", "arrows"), "arrow"),
    **dict.fromkeys(("h5", "hdf"), "hdf5"),
    **dict.fromkeys(("tsv", "txt", "tab", "dat", "data", "xyz", "vec"), "csv"),
    **dict.fromkeys(("jsonl", "ndjson"), "json"),
    "xlsm": "xlsx",
}
_PACKED = (".gz", ".bz2", ".xz", ".zst", ".zstd", ".zip")
_STREAMED = ("csv", "json", "word2vec")
_SIGNATURES = {
    rb"PAR1": "parquet",
    rb"ARROW1": "arrow",
    rb"\x93NUMPY": "npy",
    rb"\x89HDF": "hdf5",
    rb"MATLAB": "mat",
    rb"ORC.{0,12}[\0-\x08]": "orc",
}


def format_of(location: Location) -> str | None:
    """The format that a file's name gives, or its first bytes if the name has no extension."""
    name = location.name.lower()
    if "." not in name:  # as Hive and Athena name their parts
        return _by_content(location)
    return _by_name(name)


def open_part(file: Entry, selection: Selection, found: str | None = None) -> Part:
    """`found` is the format, if the caller knows it."""
    where = file.location
    module, name, *arguments = _READERS[found or guarded(where, lambda: _format(file))]
    reader = getattr(import_module(f"{__package__}.{module}"), name)
    return guarded(where, lambda: reader(file, selection, *arguments))


def unpacked_name(name: str) -> str:
    return name.rpartition(".")[0] if name.lower().endswith(_PACKED) else name


def _format(file: Entry) -> str:
    if isinstance(file, TableFolder):
        return "lance"
    where = file.location
    if file.size < 1024 and where.read_bytes().startswith(b"version https://git-lfs"):
        raise InputError("is a Git LFS pointer, not the data", "run git lfs pull")
    found, packed = format_of(where) or _by_content(where), where.name.lower().endswith(_PACKED)
    if found in (None, "csv"):
        found = _by_start(file, found)
    if found is None:
        raise InputError(
            "is in no known format; the extensions are "
            f".{', .'.join(name for name in _READERS if name != 'word2vec')}, .jsonl, .tsv and "
            ".txt"
        )
    if found == "lance":
        raise InputError("is one file of a Lance table", "name the table's folder")
    if found not in _STREAMED and packed and not _by_content(where):
        raise InputError("is packed, and only text is read that way", "unpack it first")
    return found


def _by_name(name: str) -> str | None:
    ending = unpacked_name(name).lower().rpartition(".")[2]
    ending = _ALIASES.get(ending, ending)
    return ending if ending in _READERS else None


def _by_content(location: Location) -> str | None:
    head = location.read_bytes(0, 16)
    return next((name for magic, name in _SIGNATURES.items() if re.match(magic, head, re.S)), None)


def _by_start(file: Entry, found: str | None) -> str | None:
    """For text and for unknown names: by what it unpacks to, or by the file in a .zip."""
    given = file.location.name.lower()
    if found is None and "." in given and not given.endswith((*_PACKED, ".bin", ".w2v", ".model")):
        return None
    with file.open() as packed:
        stream = Stream(packed)
    name, head = unpacked_name(os.path.basename(stream.member or file.location.name)), stream.head
    found = _by_name(name) if stream.member and found is None else found
    if found is None and (size := re.match(rb"[0-9]+ [0-9]+\r?\n[^ ]* ", head)):
        return "csv" if re.match(rb"-?[0-9]+\.[0-9]+[\se]", head[size.end() :]) else "word2vec"
    if found == "csv" or (found is None and "." not in name):
        return "json" if re.match(rb'\s*\{\s*"[^\n]*(\}\s*\n\{|\Z)', head) else "csv"
    return found
