"""Which reader opens which file."""

from __future__ import annotations

from importlib import import_module

from re_dist.errors import InputError
from re_dist.io.formats.part import Part, Selection, guarded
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
}
_ALIASES = {"pq": "parquet", "parq": "parquet"}


def format_of(location: Location) -> str | None:
    """The format that a file's name gives."""
    ending = location.name.lower().rpartition(".")[2]
    ending = _ALIASES.get(ending, ending)
    return ending if ending in _READERS else None


def open_part(file: Entry, selection: Selection) -> Part:
    found = format_of(file.location)
    if found is None:
        raise InputError(f"{file.location}: has no known extension ({', '.join(_READERS)})")
    module, name, *arguments = _READERS[found]
    reader = getattr(import_module(f"{__package__}.{module}"), name)
    return guarded(file.location, lambda: reader(file, selection, *arguments))
