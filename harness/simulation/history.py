"""One seed's jobs and faults, and what went wrong under them."""

import itertools
import random
from collections import Counter
from dataclasses import dataclass, field, replace

from harness.simulation.dictionary import (
    ADD,
    BUILD,
    REMOVE,
    REPLACE,
    Dictionary,
    Edit,
    Outcome,
    table_of,
)
from harness.simulation.gate import LOSE, REFUSE, Plan, Request
from harness.simulation.workers import Worker

JOBS = 5
"""Started after the first build. More give rarer orders, in more time."""
LAYOUTS = (
    {"factory": "IVF2,Flat"},
    {"factory": "IVF2,Flat", "memory": 100},
    {"factory": "IVF2,Flat", "shards": 2},
    {"factory": "IVF2,Flat", "shards": 2, "memory": 100},
)
PUBLIC_WRITES = {"disk": 24, "s3": 8}
"""About how many a job makes outside its own place."""
FAULTS = {LOSE: "lost replies", REFUSE: "refused writes"}
READERS = ("read", "read_plain")

WRONG_ROWS = "the folder holds rows that no whole edit gives"
NOT_APPLIED = "a job succeeded, and its edit is absent"
APPLIED = "a job failed, and its edit was made"
UNREADABLE = "the folder cannot be read, or fails its check"
REFUSED = "a job that nothing disturbed failed"
CRASHED = "a job ended in a traceback"
MIXED = {
    "read": "`open_index` got no whole version",
    "read_plain": "plain FAISS got no whole version",
}


def storage_of(seed):
    """A history takes seven times as long on the S3 server, so one seed in five runs there."""
    return "disk" if seed % 5 else "s3"


class _Lost(Exception):
    """The dictionary no longer says what the folder should hold."""


@dataclass
class Task:
    """What a scheduler runs, and may run again. `edit` follows the content of its input."""

    edit: Edit
    source: str
    options: dict


@dataclass(eq=False)
class Job:
    """One run of a task, or a reader.

    `allowed` has a task's edit for each content that its input had while it ran, or each version
    that was current while a reader did.
    """

    name: str
    worker: Worker
    allowed: list
    task: Task | None = None
    reader: str | None = None
    disturbed: bool = False


@dataclass
class Result:
    """`mismatches` has the first of each kind, and `events` counts jobs and faults."""

    mismatches: dict = field(default_factory=dict)
    events: Counter = field(default_factory=Counter)
    log: list = field(default_factory=list)


class Simulation:
    def __init__(self, workers):
        self.workers, self._lengths = workers, {}
        self.combines = workers.call("adds_and_removes_at_once").value

    def run(self, seed, storage):
        return _History(self, seed, storage).run()

    def length(self, storage, name):
        """About how many requests such a job makes, so that a fault may strike any of them."""
        if (storage, name) not in self._lengths:
            bucket = (place := self.workers.storages[storage]).bucket()
            source, folder = f"{bucket}/rows.parquet", f"{bucket}/index"
            place.put(source, table_of([(f"row-{value}", value) for value in range(1, 13)]))
            for kind, job, arguments, options in (
                (BUILD, "index", (source, folder), LAYOUTS[-1] | {"steps": 0}),
                ("edit", "index", (source, folder), {"add_to": folder, "replace": True}),
                *((reader, reader, (folder,), {}) for reader in READERS),
            ):
                outcome = self.workers.call(job, *arguments, **options)
                assert outcome.error is None, outcome.error
                self._lengths[storage, kind] = self.workers.requests
        return self._lengths[storage, name]


class _History:
    def __init__(self, simulation, seed, storage):
        self.simulation, self.workers, self.storage = simulation, simulation.workers, storage
        self.random, self.place = random.Random(seed), self.workers.storages[storage]
        self.bucket = self.place.bucket()
        self.folder, self.strings = f"{self.bucket}/index", self.random.random() < 0.7
        self.dictionary, self.result = Dictionary(), Result()
        self.tasks, self.stopped, self.ids = [], [], []
        self.values, self.numbers = itertools.count(1), itertools.count(1)

    def run(self):
        try:
            self._start(self._new_task(BUILD), calm=self.random.random() < 0.8)
            for _ in range(JOBS):
                while self.stopped and self.random.random() < 0.5:
                    self._attend(self.random.choice(self.stopped))
                self._start_any()
            while self.stopped:
                self._attend(self.random.choice(self.stopped))
            self._finish()
        except _Lost:
            pass
        finally:
            for job in self.stopped:
                self.workers.kill(job.worker)
        return self.result

    def _start_any(self):
        draw = self.random.random()
        if self.dictionary.rows is None:
            self._start(self.tasks[0], resume=True)
        elif draw < 0.2:
            self._start_reader(self.random.choice(READERS))
        elif draw < 0.5:
            task = self.random.choice(self.tasks[1:] or self.tasks)
            if self.random.random() < 0.25:
                self._change_input(task)
            self.result.events["retries"] += 1
            self._start(task, resume=True)
        else:
            kind = self.random.choice([BUILD, ADD, ADD, ADD, REPLACE, REMOVE, REMOVE])
            self._start(self._new_task(kind), resume=self.random.random() < 0.5)

    def _finish(self):
        """Whatever happened, the next edit works, and every byte is then as the manifest says."""
        self._start(self._new_task(REMOVE if self.dictionary.rows else BUILD), True, calm=True)
        if error := self.workers.call("check", self.folder).error:
            self._mismatch(UNREADABLE, error)

    def _new_task(self, kind):
        options, removed, ids = {}, (), []
        if kind == BUILD:
            options = self.random.choice(LAYOUTS) | {"steps": 0, "overwrite": True}
            ids = self._new_ids(12)
        elif kind == REMOVE:
            removed = self._old_ids()
        else:
            options = {"add_to": self.folder, "replace": kind == REPLACE}
            if self.random.random() < 0.35:
                removed = self._old_ids() * self.simulation.combines
            # The removal comes first, so even a plain add may bring one of its ids back.
            again = self._old_ids() if kind == REPLACE else removed[:1]
            ids = [*again, *self._new_ids(2)]
            options |= {"remove": list(removed)} if removed else {}
        task = Task(
            Edit(kind, removed=removed), f"{self.bucket}/{len(self.tasks)}.parquet", options
        )
        self._write_input(task, ids)
        self.tasks.append(task)
        return task

    def _new_ids(self, count):
        numbers = range(1000 + len(self.ids), 1000 + len(self.ids) + count)
        self.ids += [f"row-{number}" if self.strings else number for number in numbers]
        return self.ids[-count:]

    def _old_ids(self):
        """Mostly recent ones, so that edits meet on the same rows."""
        return tuple(self.random.sample(self.ids[-10:], 3))

    def _write_input(self, task, ids):
        if ids:
            task.edit = replace(task.edit, rows=tuple((key, next(self.values)) for key in ids))
            self.place.put(task.source, table_of(task.edit.rows))

    def _change_input(self, task):
        """Every vector changes, and the last two ids. The file keeps its name and its size."""
        if not task.edit.rows:
            return
        self._write_input(task, [*(key for key, _ in task.edit.rows[:-2]), *self._new_ids(2)])
        self._note(f"{task.source} changes", "changed inputs")
        for job in self.stopped:
            if job.task is task:
                job.allowed.append(replace(task.edit, resume=job.allowed[0].resume))

    def _start(self, task, resume=False, calm=False):
        edit = replace(task.edit, resume=resume)
        job = Job(f"{edit.kind} {next(self.numbers)}", self.workers.take(), [edit], task)
        # On a disk, a stopped job keeps its lock.
        job.disturbed = self.storage == "disk" and any(other.task for other in self.stopped)
        self._note(f"{job.name} starts: {edit}, {task.options}", "jobs")
        call = ("remove", list(edit.removed)) if edit.kind == REMOVE else ("index", task.source)
        plan = Plan() if calm else self._plan(job)
        event = job.worker.start(plan, *call, self.folder, resume=resume, **task.options)
        self._after(job, plan, event)

    def _start_reader(self, reader):
        name = f"{reader} {next(self.numbers)}"
        job = Job(name, self.workers.take(), [self.dictionary.rows], reader=reader)
        self._note(f"{name} starts", "readers")
        plan = Plan(self.random.randrange(self.simulation.length(self.storage, reader)))
        self._after(job, plan, job.worker.start(plan, reader, self.folder))

    def _attend(self, job):
        draw = self.random.random()
        if job.task and draw > 0.8:
            self._change_input(job.task)
        self.stopped.remove(job)
        if job.task and draw < 0.35:
            self.workers.kill(job.worker, arrives := draw < 0.15 and self.storage != "disk")
            self._note(f"{job.name} is killed{', and its request arrives' * arrives}", "kills")
            self._observe(job)
        else:
            plan = self._plan(job) if self.random.random() < 0.4 else Plan()
            self._after(job, plan, job.worker.go_on(plan))

    def _plan(self, job):
        """Half of the faults are aimed at the few requests that commit and publish."""
        kind = job.reader or (BUILD if job.task.edit.kind == BUILD else "edit")
        left = max(self.simulation.length(self.storage, kind) - job.worker.gate.passed, 4)
        draw, share = self.random.random(), self.random.random()
        faults = (None, None, None, REFUSE, *[LOSE] * 2 * (self.storage != "disk"))
        fault = self.random.choice(faults) if job.task else None
        if draw < 0.1:
            return Plan()
        if draw < 0.55 and job.task:
            return Plan(int(share**2 * PUBLIC_WRITES[self.storage]), fault, Request.is_public)
        return Plan(int(share * left), fault)

    def _after(self, job, plan, event):
        if plan.struck:
            self._note(f"{job.name}: {plan.fault} {plan.struck}", FAULTS[plan.fault])
            job.disturbed |= plan.fault == REFUSE
        for other in self.stopped:
            other.disturbed |= bool(job.task)
        if not isinstance(event, Outcome):
            self._note(f"{job.name} stops at {event}", "pauses")
            self.stopped.append(job)
            self._observe(job)
            return
        self._note(f"{job.name} ends: {event.error or 'well'}")
        if not event.crashed:
            self.workers.give_back(job.worker)
        if job.reader:
            if event.error or event.value not in job.allowed:
                self._mismatch(MIXED[job.reader], event.error or event.value)
            return
        edit, *changed = job.allowed
        excused = job.disturbed or changed or self.dictionary.may_refuse(edit)
        self._observe(job)
        if event.crashed or (event.error and not excused):
            self._mismatch(CRASHED if event.crashed else REFUSED, event.error)
        if not self.dictionary.ended(job.name, applied=not event.error):
            self._mismatch(APPLIED if event.error else NOT_APPLIED, job.name)
            raise _Lost
        self.result.events["jobs that failed" if event.error else "jobs that succeeded"] += 1

    def _observe(self, job):
        """Every job stands still now, so both readers must find what the dictionary allows."""
        if job.reader:
            return
        before, found = self.dictionary.rows, self.workers.call("read", self.folder)
        self.dictionary.ran(job.name, job.allowed)
        if not self.dictionary.saw(found.value):
            self._mismatch(UNREADABLE if found.error else WRONG_ROWS, found.error or found.value)
            raise _Lost
        if found.value != before:
            self._note(f"the folder now holds {found.value}")
            for other in self.stopped:
                other.allowed += [found.value] * bool(other.reader)
        if (plain := self.workers.call("read_plain", self.folder)).value != found.value:
            self._mismatch(MIXED["read_plain"], plain.error or plain.value)

    def _note(self, text, event=None):
        self.result.log.append(text.replace(f"/{self.bucket.rpartition('/')[2]}", ""))
        self.result.events.update([event] * bool(event))

    def _mismatch(self, kind, detail):
        self._note(f"MISMATCH: {kind}: {detail}")
        self.result.mismatches.setdefault(kind, str(detail))
