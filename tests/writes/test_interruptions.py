"""Jobs that are killed, paused or overtaken at a chosen request, each in a process of its own."""

from pathlib import Path

import numpy as np
import pytest

import re_dist
from harness.simulation.dictionary import Outcome, table_of
from harness.simulation.gate import LOSE, Plan, Request
from harness.simulation.history import Simulation, storage_of
from harness.simulation.workers import Workers
from tests.writes.kit import QUICK, ROWS, zero

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def workers():
    with Workers(Path(re_dist.__file__).parents[1]) as started:
        yield started


class Site:
    """An index of the rows 1 to 20, each with the value of its number."""

    def __init__(self, workers, storage):
        self.workers, self.place = workers, workers.storages[storage]
        self.bucket = self.place.bucket()
        self.folder = f"{self.bucket}/index"
        self.call("index", self.put("base", rows(1, 21)), **QUICK)

    def put(self, name, pairs):
        self.place.put(uri := f"{self.bucket}/{name}.parquet", table_of(pairs))
        return uri

    def call(self, job, *given, **options):
        outcome = self.workers.call(job, *given, self.folder, **options)
        assert outcome.error is None, outcome.error
        return outcome.value

    def stopped(self, plan, job, *given, **options):
        event = (worker := self.workers.take()).start(plan, job, *given, self.folder, **options)
        assert isinstance(event, Request), event
        return worker

    def holds(self, *parts):
        return self.call("read") == tuple(sorted(pair for part in parts for pair in part))


def rows(start, stop, offset=0):
    return [(f"row-{number:03d}", number + offset) for number in range(start, stop)]


def before(word):
    return Plan(0, among=lambda request: request.writes and word in request.path)


def test_seeded_histories_agree_with_a_dictionary(workers):
    simulation = Simulation(workers)
    results = [simulation.run(seed, storage_of(seed)) for seed in range(1, 8)]
    for result in results:
        assert not result.mismatches, "\n".join(result.log)
    for event in ("pauses", "kills", "retries", "jobs that succeeded"):
        assert sum(result.events[event] for result in results)


def test_a_removal_that_wakes_while_the_next_works_fails_and_leaves_that_ones_rows(workers):
    site = Site(workers, "s3")
    first = site.stopped(before("unwanted"), "remove", ["row-001"])
    second = site.stopped(before("unwanted"), "remove", ["row-020"])
    assert isinstance(second.go_on(Plan(1)), Request)
    assert "took over" in first.go_on(Plan()).error
    assert second.go_on(Plan()) == Outcome()
    assert site.holds(rows(1, 20))


@pytest.mark.parametrize("storage", ["disk", "s3"])
def test_an_add_that_is_killed_after_its_commit_is_not_done_again_after_another(storage, workers):
    site = Site(workers, storage)
    first, options = site.put("first", rows(21, 25)), {"add_to": site.folder}
    worker = site.stopped(Plan(0, among=Request.is_public), "index", first, **options)
    while not site.holds(rows(1, 25)):
        worker.go_on(Plan(1, among=Request.is_public))
    workers.kill(worker)
    site.call("index", site.put("second", rows(25, 28)), **options)
    site.call("index", first, resume=True, **options)
    assert site.holds(rows(1, 28))


def test_an_add_whose_commit_got_no_reply_succeeds_though_another_came_between(workers):
    site = Site(workers, "s3")
    first = site.put("first", rows(21, 25))
    worker = site.stopped(Plan(0, LOSE, Request.is_public), "index", first, add_to=site.folder)
    site.call("remove", ["row-024"])
    assert worker.go_on(Plan()) == Outcome()
    assert site.holds(rows(1, 24))


@pytest.mark.parametrize(
    ("stage", "storage"),
    [("checkpoints/trained", "disk"), ("index.faiss", "disk"), ("index.faiss", "s3")],
)
def test_an_input_that_is_replaced_under_a_job_stops_it_by_name(stage, storage, workers):
    site = Site(workers, storage)
    source = site.put("day", rows(1, 31, 100))
    worker = site.stopped(before(stage), "index", source, overwrite=True, **QUICK)
    site.put("day", rows(1, 31, 200))
    outcome = worker.go_on(Plan())
    assert f"{source}: " in outcome.error and "changed" in outcome.error and not outcome.crashed
    assert site.holds(rows(1, 21))


def killed_rebuild(site, stage="report.json"):
    """Gives its input, and the files that it left."""
    source = site.put("night", rows(1, 31, 100))
    site.workers.kill(site.stopped(before(stage), "index", source, overwrite=True, **QUICK))
    return source, [file for file in Path(site.folder).glob(".re-dist/**/*") if file.is_file()]


def test_a_removal_leaves_the_checkpoints_of_a_killed_rebuild(workers):
    source, left = killed_rebuild(site := Site(workers, "disk"))
    checkpoints = {file: file.read_bytes() for file in left if "checkpoints" in file.parts}
    site.call("remove", ["row-020"])
    assert site.holds(rows(1, 20))
    assert checkpoints and checkpoints == {file: file.read_bytes() for file in checkpoints}
    site.call("index", source, overwrite=True, resume=True, **QUICK)
    assert site.holds(rows(1, 31, 100))


def test_a_nightly_rebuild_that_was_killed_builds_the_next_nights_input(workers):
    source, _ = killed_rebuild(site := Site(workers, "disk"))
    site.put("night", rows(1, 31, 200))
    site.call("index", source, overwrite=True, resume=True, **QUICK)
    assert site.holds(rows(1, 31, 200))


@pytest.mark.parametrize("name", ["index.faiss", "ids.parquet"])
def test_a_checkpointed_file_that_was_damaged_is_not_published(name, workers):
    source, left = killed_rebuild(site := Site(workers, "disk"))
    (file,) = [file for file in left if file.name == name]
    assert zero(file, file.stat().st_size // 2, 200)
    site.call("index", source, overwrite=True, resume=True, **QUICK)
    assert site.holds(rows(1, 31, 100))
    site.call("check")


def outcomes_under(change, workers, reader, folder):
    """What a reader gives if `change` runs before its first request, its second, and so on."""
    for count in range(1000):
        event = (worker := workers.take()).start(Plan(count), reader, folder)
        if isinstance(event, Request):
            change(count)
            yield worker.go_on(Plan())
        workers.give_back(worker)
        if isinstance(event, Outcome):
            assert count > 2 and event.error is None, event
            return


@pytest.mark.parametrize("reader", ["read", "tests.writes.kit:read_by_the_manual"])
def test_a_reader_gets_one_version_of_an_index_that_is_rebuilt_or_added_to(reader, workers):
    site, versions = Site(workers, "disk"), [tuple(rows(1, 21))]

    def change(count):
        new = rows(100 + 9 * count, 109 + 9 * count)
        options = {"add_to": site.folder} if count % 2 else QUICK | {"overwrite": True}
        site.call("index", site.put("new", new), **options)
        versions.append((*versions[-1] * (count % 2), *new))

    for outcome in outcomes_under(change, workers, reader, site.folder):
        assert outcome.value in versions[-2:], outcome


def test_a_model_that_is_loaded_while_another_is_saved_is_the_old_or_the_new(workers):
    folder = f"{workers.storages['disk'].bucket()}/model"
    models = [re_dist.OPQ(2, bits=4, steps=0, random_state=s).fit(ROWS[s::2]) for s in (0, 1)]
    models[1].save(folder)

    def save(count):
        models[count % 2].save(folder, overwrite=True)

    for outcome in outcomes_under(save, workers, "re_dist:OPQ.load", folder):
        assert outcome.error is None
        assert any(
            np.array_equal(outcome.value.rotation_, model.rotation_)
            and np.array_equal(outcome.value.codebooks_, model.codebooks_)
            for model in models
        )
