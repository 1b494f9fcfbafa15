"""A report that lacks a key gives one clean error, or none if nothing needs that key."""

import json
import shutil

import pytest

from re_dist import InputError, KMeans, open_index
from re_dist.index.evaluate import measure as evaluation
from re_dist.index.inputs.sources import Source, digest
from tests.index.kit import QUICK, build, report, run, saved, unsealed, vectors
from tests.stored.inputs import QUERIES
from tests.stored.moving import STORED

ROWS = vectors(60, d=4)


def without_each_key(folder, copy):
    def paths(value):
        for key, item in value.items() if isinstance(value, dict) else ():
            yield (key,)
            if key not in ("fingerprint", "versions", "plan", "centroids", "history"):
                first = item[0] if isinstance(item, list) and item else item
                yield from ((key, *[0] * (first is not item), *path) for path in paths(first))

    for path in paths(report(folder)):
        shutil.rmtree(copy, ignore_errors=True)
        holder = damaged = report(shutil.copytree(folder, copy))
        for key in path[:-1]:
            holder = holder[key]
        del holder[path[-1]]
        (unsealed(copy) / "report.json").write_text(json.dumps(damaged))
        yield path


def test_an_index(tmp_path, monkeypatch):
    monkeypatch.setattr(evaluation, "plot_recall", lambda *arguments: None)
    rows, copy, refused = saved(tmp_path / "rows.npy", ROWS), tmp_path / "copy", set()
    build(rows, tmp_path / "index", "IVF2,Flat")
    for path in without_each_key(tmp_path / "index", copy):
        try:
            open_index(copy).search(ROWS[0])
        except InputError as error:
            refused |= {path} if "lacks the key" in str(error) else set()
            assert run("inspect", copy) in (0, 2)
            continue
        for words in (["inspect"], ["evaluate"], ["index", rows, "-o", copy, "--add-to"]):
            assert run(*words, copy) == 0, path
    assert {("rows_added",), ("shards",), ("drift",), ("sources", 0, "digest")} <= refused


def test_an_index_with_a_damaged_report_can_be_built_again(tmp_path):
    build(ROWS, tmp_path, "IVF2,Flat")
    damaged = {key: value for key, value in report(tmp_path).items() if key != "metric"}
    (unsealed(tmp_path) / "report.json").write_text(json.dumps(damaged))
    with pytest.raises(InputError, match=r"report\.json: lacks the key metric; .* overwrite=True"):
        open_index(tmp_path)
    assert build(ROWS, tmp_path, "IVF2,Flat", overwrite=True).ntotal == 60


def test_a_model(tmp_path):
    rows, copy, refused = saved(tmp_path / "rows.npy", ROWS), tmp_path / "copy", set()
    assert run("kmeans", rows, "-k", 2, *QUICK, "-o", tmp_path / "model") == 0
    for path in without_each_key(tmp_path / "model", copy):
        try:
            KMeans.load(copy).predict(ROWS)
        except InputError:
            refused.add(path)
        assert run("inspect", copy) in (0, 2)
        assert run("encode", copy, rows, "-o", copy / "labels") == 2 * (path in refused)
    assert {("error",), ("history",), ("settings", "metric")} <= refused


@pytest.mark.parametrize("server", ["http://KEY:SE/CRET@host:9000", "KEY:SECRET@host:9000"])
def test_a_source_records_its_server_and_no_secret(server):
    servers = Source(f"s3://KEY:SECRET@bucket/a.npy?endpoint_override={server}").servers()
    assert list(servers) == ["s3://bucket/a.npy"] and "host" in servers["s3://bucket/a.npy"]
    assert "KEY" not in str(servers) and "CRET" not in str(servers)


def test_every_reader_gets_a_report_of_the_first_release_migrated(tmp_path):
    old, queries = STORED / "finished/string-ids", saved(tmp_path / "q.npy", QUERIES)
    assert run("search", old, "--queries", queries, "-o", tmp_path / "found") == 0
    assert digest(open_index(old).report) == digest(report(old))  # by which jobs resume
