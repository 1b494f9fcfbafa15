import os

from re_dist.engine.archives import Marker
from re_dist.engine.job import open_job
from re_dist.engine.resources import Resources
from re_dist.engine.tasks import run_tasks
from re_dist.io.manifest import Mismatch
from re_dist.io.storage import Inaccessible, Location


def test_the_driver_runs_only_what_a_worker_cannot(ray_address, tmp_path):
    driver = os.getpid()

    def task(failure):
        def run():
            if failure and os.getpid() != driver:
                raise failure("not on this machine")
            return os.getpid() == driver

        return run

    tasks = list(map(task, (None, Inaccessible, Mismatch)))
    unseen = Marker(Location.parse(tmp_path / "absent"), b"sign")
    with open_job(Resources(workers=1, threads=1, address=ray_address)) as job:
        assert list(run_tasks(job, tasks, 0, None)) == [False, True, True]
        assert list(run_tasks(job, tasks[:1], 0, unseen)) == [True]
