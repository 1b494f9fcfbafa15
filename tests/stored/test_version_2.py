"""All that release 0.2.0 stored: models, codes, indexes, pickles, checkpoints and edits."""

import json
import pickle
import shutil
from pathlib import Path

import faiss
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from sklearn.base import clone

from re_dist import OPQ, RQ, InputError, KMeans, build_index, open_index, remove_from_index
from re_dist.cli.main import main
from tests.stored import jobs_2, naive
from tests.stored.inputs import FEW, NEW, QUERIES, ROWS, D, names
from tests.stored.jobs_2 import ARRAYS, CODES, EDITS, FINISHED, INDEXES, MODELS, NUMBERS
from tests.stored.moving import HEADER, STORED_2, arrays_of, copy_jobs_2, moved_pickle, report_of

PICKLES = sorted(file.stem for file in (STORED_2 / "pickles").iterdir())
COLUMNS = [f"x{j}" for j in range(D)]


@pytest.fixture
def command(home, capsys):
    """Runs a command, which must succeed, and gives its progress."""
    jobs_2.write_inputs(home)

    def command(words):
        code, said = main(words.split()), capsys.readouterr().err
        assert code == 0 and "damaged" not in said, said
        return said

    return command


def copy(home, name, *more):
    """A finished job, with those that its command reads."""
    named = [word for word in FINISHED[name].split() if word.startswith("finished/")]
    copy_jobs_2(home, *dict.fromkeys([f"finished/{name}", *named, *more]))


def rows_of(name):
    file = FINISHED[name].split()[1].partition(".")[0]
    return (ARRAYS | {"few": FEW, "rows": ROWS})[file]


def estimator(name):
    return {"kmeans": KMeans, "opq": OPQ, "rq": RQ}[name.partition("-")[0]]


def error_of(model, rows):
    return -model.score(rows) / len(rows)


@pytest.mark.parametrize("name", [name for name in MODELS if name != "kmeans-sample"])
def test_a_model_opens_with_the_error_that_it_had(name):
    model = estimator(name).load(STORED_2 / "finished" / name)
    sampled = model.report_["error_rows"] < len(rows_of(name))
    assert error_of(model, rows_of(name)) == pytest.approx(model.error_, 0.03 if sampled else 1e-4)


@pytest.mark.parametrize("name", ["kmeans", "opq", "rq", "kmeans-partial"])
def test_a_saved_estimator_opens_as_its_pickle_does(name):
    saved = estimator(name).load(STORED_2 / "saved" / name)
    twin = pickle.loads(
        (STORED_2 / f"pickles/{name}{'-frame' * ('-' not in name)}.pickle").read_bytes()
    )
    rows = NEW if "-" in name else pd.DataFrame(NEW, columns=COLUMNS)
    assert saved.score(rows) == twin.score(rows)
    if name == "kmeans-partial":
        np.testing.assert_array_equal(*(x.partial_fit(FEW).cluster_centers_ for x in (saved, twin)))


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_gives_its_results_and_fits_again(name, home):
    model = pickle.loads(moved_pickle(name, home, STORED_2, jobs_2.WRITTEN_IN))
    rows = NEW if name.endswith("partial") else ROWS if name == "kmeans-loaded" else FEW
    if not name.endswith("unfitted"):
        error = error_of(model, pd.DataFrame(rows, columns=COLUMNS) if "frame" in name else rows)
        if isinstance(model, KMeans) and model.sample:
            assert model.inertia_ == pytest.approx(error * len(rows))
        else:
            assert model.error_ == pytest.approx(error, rel=1e-4)
        if isinstance(model, KMeans) and not name.endswith("loaded"):
            np.testing.assert_array_equal(model.labels_, naive.labels(rows, model.cluster_centers_))
    assert clone(model).fit(FEW).score(FEW) == model.fit(FEW).score(FEW)


@pytest.mark.parametrize("name", CODES)
def test_a_stored_model_encodes_as_it_did(name, home, command):
    copy(home, name)
    command(f"{FINISHED[name]} -o again")
    now, then = (pq.read_table(f"{at}/part-000000.parquet") for at in ("again", f"finished/{name}"))
    assert now.equals(then)


@pytest.mark.parametrize("name", [name for name in FINISHED if name not in ("pose", "sharp")])
def test_resume_recognises_a_finished_folder(name, home, command):
    copy(home, name, *["finished/string-ids"] * (name == "evaluation-held-back"))
    assert "already finished" in command(f"{FINISHED[name]} -o finished/{name} --resume")


@pytest.mark.parametrize("name", ["pose", "sharp"])
def test_other_results_are_replaced_whole(name, home, command):
    copy(home, name)
    command(f"{MODELS['kmeans-small']} -o finished/{name} --overwrite")
    files = {file.name for file in Path("finished", name).iterdir()}
    assert files == {"_manifest.json", "report.json", *report_of(f"finished/{name}")["files"]}


def ids_in(name):
    """The id of each row that the index holds, and the row."""
    rows, kind = FEW if name in EDITS else rows_of(name), report_of(f"finished/{name}")["ids"]
    ids = np.array(names(0, len(rows)), object) if "string" in kind else np.arange(len(rows))
    if name in ("integer-ids", "replaced", "repeated-ids"):
        ids = NUMBERS // (14 if name == "repeated-ids" else 1)
    if name == "added":
        return np.array(names(0, len(FEW) + len(NEW)), object), np.vstack([FEW, NEW])
    if name == "replaced":
        return ids, np.vstack([NEW, FEW[len(NEW) :]])
    gone = jobs_2.GONE if name == "removed" else range(len(rows) * (name == "empty"))
    return np.delete(ids, gone), np.delete(rows, gone, axis=0)


COARSE = {"pq": 0.6, "string-ids": 0.6, "removed": 0.6, "weighted": 0.15, "projected": 0.8}
COARSE |= {"additive": 0.6, "additive-parts": 0.6, "chosen": 0.8, "sq4": 0.8}
"""The 10@10 of short codes with every list probed. The others find over 0.85."""


@pytest.mark.parametrize("name", [*INDEXES, *EDITS])
def test_an_index_is_searched_added_to_and_removed_from(name, home, command):
    copy(home, name)
    folder, (ids, rows) = f"finished/{name}", ids_in(name)
    metric, shift = report_of(folder)["metric"], 4096 * (name == "centred")
    every = {"nprobe": 4} if "IVF4" in report_of(folder)["factory"] else {}
    assert len(open_index(folder)) == len(rows)
    if len(rows):
        queries = QUERIES + shift
        truth = naive.neighbours(queries, rows, metric)
        truth = np.argsort(-queries @ rows.T)[:, :10] if metric == "ip" else truth
        found = open_index(folder).search(queries, 10, **every)[1]
        assert naive.recall(found, ids[truth]) > COARSE.get(name, 0.85)
    new = {"ids": ["new"] if ids.dtype == object else [5]} if len(ids) and ids[0] else {}
    build_index(vector := NEW[-1:] + 0.25 + shift, folder, add_to=folder, **new)
    added = new["ids"][0] if new else len(rows)
    assert added in open_index(folder).search(vector, len(rows) + 1, **every)[1]
    assert remove_from_index(folder, [added])["rows"] == len(rows)


@pytest.mark.parametrize("name", ["flat", "integer-ids", "cosine", "added", "replaced", "removed"])
def test_evaluate_reads_the_indexed_files_again(name, home, command):
    copy(home, name)
    command(f"evaluate finished/{name} --queries queries.npy --nprobe 4 -o scores")
    assert report_of("scores")["results"][0]["recall"]["10@10"] > COARSE.get(name, 0.85)


def cuts():
    for name in jobs_2.UNFINISHED:
        listed = json.loads((STORED_2 / "unfinished" / name / "cuts.json").read_bytes())
        for cut, files in listed.items():
            if cut != "job":
                yield pytest.param(name, files, id=f"{name}: {cut}")


def cut_short(home, name, files):
    copy(home, name, f"unfinished/{name}")
    folder = Path("unfinished", name)
    for file in [file for file in folder.rglob("*") if file.is_file()]:
        if str(file.relative_to(folder)) not in files:
            file.unlink()
    for empty in sorted(folder.rglob("*"), reverse=True):
        if empty.is_dir() and not any(empty.iterdir()):
            empty.rmdir()
    return folder


@pytest.mark.parametrize(("name", "files"), list(cuts()))
def test_a_job_goes_on_from_every_stage(name, files, home, command):
    folder = cut_short(home, name, files)
    steps = [
        json.loads(arrays_of(x)[HEADER].tobytes())["history"] for x in folder.rglob("driver.npz")
    ]
    said = command(f"{FINISHED[name]} -o {folder} --resume")
    now, then = report_of(folder), report_of(f"finished/{name}")
    # Training that left far rows out is done again.
    if len(jobs := [each for each in steps if len(each) == 6]) > sum(len(x) > 6 for x in steps):
        assert ("going on from step 6" in said) != any("-odd/" in file for file in files), jobs
    if name in MODELS:
        assert now["error"] < 1.1 * then["error"] and now["rows_used"] == then["rows_used"]
        if name == "kmeans-small":
            labels = pq.read_table(next(folder.rglob("*.parquet")))["label"]
            np.testing.assert_array_equal(
                labels, naive.labels(FEW, np.load(folder / "centroids.npy"))
            )
    elif name in INDEXES | EDITS:
        assert (now["factory"], now["rows"]) == (then["factory"], then["rows"])
        ours, theirs = (
            open_index(at).search(QUERIES, 10)[1] for at in (folder, f"finished/{name}")
        )
        if name in EDITS or any("/trained/" in file for file in files):
            np.testing.assert_array_equal(ours, theirs)
        elif now["rows"]:
            (ids, rows), metric = ids_in(name), now["metric"]
            truth = (
                np.argsort(-QUERIES @ rows.T)[:, :10]
                if metric == "ip"
                else naive.neighbours(QUERIES, rows)
            )
            assert naive.recall(ours, ids[truth]) > naive.recall(theirs, ids[truth]) - 0.12
    elif "results" in then:
        recalls = ([point["recall"]["10@10"] for point in x["results"]] for x in (now, then))
        np.testing.assert_allclose(*recalls, atol=0.005)
    else:
        ours, theirs = (
            pq.read_table(f"{at}/part-000000.parquet") for at in (folder, f"finished/{name}")
        )
        assert ours.equals(theirs)


@pytest.mark.parametrize("name", ["before", "amid"])
def test_an_index_in_mid_edit_opens_as_the_new_one_and_is_edited_once(name, home, command):
    copy_jobs_2(home, folder := f"mid-edit/{name}")
    assert open_index(folder).search(NEW, 1, nprobe=4)[1][:, 0].tolist() == names(300, 340)
    assert "already finished" in command(f"{jobs_2.MID_EDIT.format(folder)} --resume")
    assert remove_from_index(folder, ["item-301"])["rows"] == 339
    assert sum(faiss.read_index(str(x)).ntotal for x in Path(folder).glob("*.faiss")) == 339


def without_array(file, name):
    arrays = arrays_of(file)
    del arrays[name]
    np.savez(file, **arrays)


@pytest.mark.parametrize("field", ["spread", "usual_bias", "weight"])
def test_an_encoder_that_lacks_a_field_is_refused(field, tmp_path):
    shutil.copytree(STORED_2 / "finished/weighted", folder := tmp_path / "index")
    without_array(folder / "encoder.npz", field)
    with pytest.raises(InputError, match=f"lacks its `{field}`"):
        build_index(NEW, folder, add_to=folder)


@pytest.mark.parametrize(("name", "field"), [("kmeans-balance", "softness"), ("opq", "loss")])
def test_a_checkpoint_that_lacks_a_field_is_refused(name, field, home, command, capsys):
    cuts = json.loads((STORED_2 / "unfinished" / name / "cuts.json").read_bytes())
    folder = cut_short(home, name, next(cuts[cut] for cut in cuts if "middle" in cut))
    without_array(next(folder.rglob("000000006/driver.npz")), field)
    assert main([*FINISHED[name].split(), "-o", str(folder), "--resume"]) == 2
    assert f"lacks its `{field}`" in capsys.readouterr().err
