import json

import faiss
import numpy as np
import pytest

import re_dist
from re_dist.index.build.options import Wish, options
from re_dist.index.folder.stored import open_stored
from re_dist.index.model import versions
from tests.index.kit import unsealed

X = np.random.default_rng(0).random((50, 8), np.float32)


@pytest.fixture
def old_faiss(monkeypatch):
    monkeypatch.setattr(versions, "InputError", re_dist.InputError)  # conftest.py makes it skip
    monkeypatch.setattr(faiss, "__version__", "1.11.0")


@pytest.mark.parametrize("factory", ["RR,IVF2,RaBitQ", "RaBitQfs4,RFlat", "HR, SQ8"])
def test_a_factory_that_faiss_lacks_is_refused_before_any_work(factory, old_faiss, tmp_path):
    with pytest.raises(re_dist.InputError, match=r"needs FAISS 1\.15 .* 1\.11\.0; upgrade"):
        re_dist.build_index(X, tmp_path / "index", factory=factory)
    assert not list(tmp_path.iterdir())


def test_an_index_from_a_later_faiss_is_not_called_damaged(old_faiss, tmp_path):
    re_dist.build_index(X, tmp_path, factory="IVF1,Flat")
    report = json.loads((tmp_path / "report.json").read_text())
    (unsealed(tmp_path) / "report.json").write_text(
        json.dumps(report | {"factory": "RR,IVF1,RaBitQ"})
    )
    with pytest.raises(re_dist.InputError, match=r"RaBitQ needs FAISS 1\.15"):
        open_stored(tmp_path)


@pytest.mark.parametrize(
    ("version", "oldest", "offered"),
    [("1.14.3", (1, 15), False), ("1.15.0", (1, 15), True), ("1.15.0", (1, 8), False)],
)
def test_the_automatic_choice_offers_only_what_both_sides_have(
    version, oldest, offered, monkeypatch
):
    monkeypatch.setattr(faiss, "__version__", version)
    factories = options(Wish(10**6, 10**5, 128, oldest_faiss=oldest))
    assert factories
    assert any("RaBitQ" in str(factory) for factory in factories) == offered


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"oldest_faiss": 1.1}, "must be a version from '1.8' on"),
        ({"oldest_faiss": "1.7.4"}, "must be a version from '1.8' on"),
        ({"oldest_faiss": "1.10", "factory": "RR,IVF1,RaBitQ"}, r"needs FAISS 1\.15 or later"),
    ],
)
def test_an_oldest_faiss_that_cannot_be_served_is_refused(options, message, tmp_path):
    with pytest.raises(re_dist.InputError, match=message):
        re_dist.build_index(X, tmp_path / "index", **options)


@pytest.mark.parametrize(("factory", "oldest"), [(None, "1.8"), ("RR,IVF1,RaBitQ", "1.15")])
def test_the_report_names_the_oldest_faiss_that_reads_the_file(factory, oldest, tmp_path):
    assert re_dist.build_index(X, tmp_path, factory=factory)["oldest_faiss"] == oldest
