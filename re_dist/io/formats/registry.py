"""Which reader opens which file."""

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
    "arrow": ("arrow", "ArrowPart"),
    "npz": ("npz", "NpzPart"),
    "mat": ("matlab", "open_mat"),
    "hdf5": ("hdf5", "Hdf5Part"),
    "csv": ("delimited", "TextPart"),
}
_ALIASES = {
    **dict.fromkeys(("pq", "parq"), "parquet"),
    **dict.fromkeys(("feather", "ipc", "arrows"), "arrow"),
    **dict.fromkeys(("h5", "hdf"), "hdf5"),
    **dict.fromkeys(("tsv", "txt", "tab", "dat", "data", "xyz", "vec"), "csv"),
}
_PACKED = (".gz", ".bz2", ".xz")
_SIGNATURES = {
    b"PAR1": "parquet",
    b"ARROW1": "arrow",
    b"\x93NUMPY": "npy",
    b"\x89HDF": "hdf5",
    b"MATLAB": "mat",
}


def format_of(location: Location) -> str | None:
    """The format that a file's name gives, or its first bytes if the name has no extension."""
    name = location.name.lower()
    if "." not in name:  # as Hive and Athena name their parts
        return _by_content(location)
    if name.endswith(_PACKED):
        name = name.rpartition(".")[0]
    ending = name.rpartition(".")[2]
    ending = _ALIASES.get(ending, ending)
    return ending if ending in _READERS else None


def open_part(file: Entry, selection: Selection, found: str | None = None) -> Part:
    """`found` is the format, if the caller knows it."""
    where = file.location
    found = found or format_of(where) or _by_content(where)
    if found is None and "." not in where.name.removesuffix(".gz"):
        found = "csv"
    if found is None:
        raise InputError(
            f"{where}: is in no known format; the extensions are .{', .'.join(_READERS)}, "
            ".tsv and .txt"
        )
    if found != "csv" and where.name.lower().endswith(_PACKED) and not _by_content(where):
        raise InputError(f"{where}: is packed, and only text is read that way; unpack it first")
    if file.size < 1024 and where.read_bytes().startswith(b"version https://git-lfs"):
        raise InputError(f"{where}: is a Git LFS pointer, not the data; run git lfs pull")
    module, name, *arguments = _READERS[found]
    reader = getattr(import_module(f"{__package__}.{module}"), name)
    return guarded(file.location, lambda: reader(file, selection, *arguments))


def _by_content(location: Location) -> str | None:
    head = location.read_bytes(0, 8)
    return next((name for magic, name in _SIGNATURES.items() if head.startswith(magic)), None)
