"""A folder's own account of which files belong to it."""

import json
import re
from collections.abc import Callable, Sequence
from functools import partial
from urllib.parse import unquote

from re_dist.errors import InputError
from re_dist.io.formats.part import TableFolder, guarded, read_whole
from re_dist.io.storage import Entry, Location

_UNREAD_TABLES = {
    "a Delta": r"/_delta_log/",
    "an Iceberg": r"/metadata/[^/]*\.metadata\.json$",
    "a Hudi": r"/\.hoodie/",
}
_LANCE = re.compile(r"/_versions/[^/]*\.manifest$")
_SPLITS = "dataset_dict.json"
_CACHED = re.compile(r"cache-[0-9a-f]{16}(_\d+_of_\d+)?\.arrow")


def members(
    folder: Location, entries: Sequence[Entry], is_data: Callable[[Entry], bool]
) -> tuple[list[Entry], list[Entry]]:
    """Of all files below a folder, the data that belongs to it, and the data that does not."""
    files = {entry.location.path.removeprefix(folder.path.rstrip("/")): entry for entry in entries}
    data = {path: entry for path, entry in files.items() if is_data(entry)}
    for table, sign in _UNREAD_TABLES.items():
        if found := next(filter(None, (re.search(sign, path) for path in files)), None):
            raise InputError(
                f"is {table} table, whose folder also holds deleted rows",
                "export it as Parquet",
                "name its files",
                at=_below(folder, found.string[: found.start()]),
            )
    if array := next((path for path in files if path.endswith(("/zarr.json", "/.zarray"))), None):
        raise InputError(
            "is Zarr, which is not read",
            "export it with np.save('rows.npy', zarr.open(path)[:])",
            at=_below(folder, array.rpartition("/")[0]),
        )
    for root in {path[: found.start()] for path in files if (found := _LANCE.search(path))}:
        within = [data.pop(path) for path in list(data) if path.startswith(f"{root}/")]
        table_entry = TableFolder(_below(folder, root), sum(entry.size for entry in within) or 1, 0)
        data |= {root: table_entry} if is_data(table_entry) else {}
    foreign = []
    for path in sorted({re.sub(r"(?<=/_spark_metadata)/.*", "", path) for path in files}):
        root, _, name = path.rpartition("/")
        if name not in _READERS or not any(other.startswith(f"{root}/") for other in data):
            continue
        manifest = folder / path[1:]
        if (names := guarded(manifest, partial(_READERS[name], manifest))) is None:
            continue
        folders = tuple(f"{root}/{name}/" for name in names)
        listed = {f"{root}/{name}" for name in names}
        if name == _SPLITS:  # which are folders
            held = {other for other in files if other.startswith(folders)}
            listed = held | {one for one in listed if not any(f"{one}/" in other for other in held)}
        if lost := sorted(listed - files.keys()):
            raise InputError(
                f"lists {lost[0][len(root) + 1 :]}, which is not there",
                "copy the folder again",
                "name the files to read",
                at=manifest,
                kind="missing",
            )
        others = [
            data.pop(other)
            for other in list(data)
            if other.startswith(f"{root}/") and other not in listed
        ]
        foreign += [other for other in others if not other.location.name.endswith(".json")]
    return list(data.values()), foreign


def cached_copies(files: Sequence[Entry]) -> list[Entry]:
    """What Hugging Face's `map` and `filter` leave beside a dataset's own files."""
    arrows = [file for file in files if file.location.name.endswith(".arrow")]
    own = {file.location.parent for file in arrows if not _CACHED.fullmatch(file.location.name)}
    return [f for f in arrows if _CACHED.fullmatch(f.location.name) and f.location.parent in own]


def _below(folder: Location, path: str) -> Location:
    return folder / path[1:] if path else folder


def _saved_dataset(state: Location) -> list[str] | None:
    """Hugging Face's `save_to_disk`. Another program's file of this name says nothing."""
    text = read_whole(state)
    if b'"_data_files"' not in text:
        return None
    facts = json.loads(text)
    if facts.get("_indices_data_files"):
        raise InputError("picks its rows by an index", "load the dataset and save it again")
    return [file["filename"] for file in facts["_data_files"]]


def _saved_splits(splits: Location) -> list[str]:
    return list(json.loads(read_whole(splits))["splits"])


def _parquet_summary(summary: Location) -> list[str] | None:
    """As Dask and Hadoop write it. One with no row groups gives only the schema."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    if not (content := read_whole(summary)).startswith(b"PAR1"):
        return None
    footer = pq.read_metadata(pa.BufferReader(content))
    groups = map(footer.row_group, range(footer.num_row_groups))
    return list(filter(None, (group.column(0).file_path for group in groups))) or None


def _stream_log(log: Location) -> list[str]:
    """Spark's streaming writer lists each batch that it committed, by its whole URI."""
    names = []
    for batch in log.entries():
        if re.fullmatch(r"\d+(\.compact)?", batch.location.name):
            for line in read_whole(batch.location).splitlines()[1:]:
                path = unquote(json.loads(line)["path"])
                names.append(re.sub(r".*?/((?:[^/]+=[^/]*/)*[^/]+)$", r"\1", path))
    return names


_READERS: dict[str, Callable[[Location], list[str] | None]] = {
    "state.json": _saved_dataset,
    _SPLITS: _saved_splits,
    "_metadata": _parquet_summary,
    "_spark_metadata": _stream_log,
}
