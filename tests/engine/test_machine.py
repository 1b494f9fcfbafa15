"""Limits are read from made-up copies of the kernel's files, laid out as real systems have them."""

import json
import os
from types import SimpleNamespace

import pytest

from re_dist.engine import machine

GB = 10**9
V1 = "- cgroup cgroup rw,cpu,cpuacct,memory"
V2 = "- cgroup2 cgroup2 rw,nsdelegate"


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lays out a machine of 64 cores and 100 GB."""
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=100 * GB))
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.delenv("RAY_JOB_CONFIG_JSON_ENV_VAR", raising=False)

    def lay_out(kind, root, place, groups):
        controllers = "3:cpu,cpuacct,memory" if kind == V1 else "0:"
        (tmp_path / "cgroup").write_text(f"5:cpuset:/other\n{controllers}:{place}\n")
        (tmp_path / "mountinfo").write_text(
            "20 1 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n"
            f"30 20 0:26 / {tmp_path}/cpuset rw - cgroup cgroup rw,cpuset\n"
            f"31 20 0:27 {root} {tmp_path}/my\\040groups rw shared:9 {kind}\n"
        )
        for group, (cpus, memory) in groups.items():
            quota = cpus and int(cpus * 50_000)
            files = {"cpu.max": f"{quota or 'max'} 50000", "memory.max": memory or "max"}
            if kind == V1:
                files = {"cpu.cfs_quota_us": quota or -1, "cpu.cfs_period_us": 50_000}
                files["memory.limit_in_bytes"] = memory or 9223372036854771712
            (folder := tmp_path / "my groups" / group).mkdir(parents=True, exist_ok=True)
            for name, value in files.items():
                (folder / name).write_text(f"{value}\n")
        return tmp_path / "my groups"

    return lay_out


@pytest.mark.parametrize("kind", [V1, V2], ids=["v1", "v2"])
@pytest.mark.parametrize(
    ("root", "place", "groups", "cores", "memory"),
    [
        ("/", "/", {"": (None, None)}, 64, 60),
        ("/", "/", {"": (2.5, 10 * GB)}, 3, 6),
        ("/", "/", {"": (0.1, 200 * GB)}, 1, 60),
        ("/docker/a1", "/docker/a1", {"": (4, 10 * GB)}, 4, 6),
        ("/docker/a1", "/docker/a1/job", {"": (4, 10 * GB), "job": (2, None)}, 2, 6),
        ("/", "/slurm/job:1", {"slurm": (8, 20 * GB), "slurm/job:1": (16, 5 * GB)}, 8, 3),
        ("/", "/mine", {"mine": (None, None), "other": (1, GB)}, 64, 60),
        ("/docker/a1", "/", {"": (4, 10 * GB)}, 4, 6),
    ],
)
def test_the_tightest_group_above_the_process_counts(
    system, kind, root, place, groups, cores, memory
):
    system(kind, root, place, groups)
    assert (machine.available_cores(), machine.usable_memory()) == (cores, memory * GB)


@pytest.mark.parametrize(
    ("kind", "name", "text"),
    [
        (V1, "memory.stat", f"cache 7\nhierarchical_memory_limit {5 * GB}\n"),
        (V2, "memory.high", f"{5 * GB}\n"),
    ],
)
def test_inherited_and_throttling_limits_on_memory_count(system, kind, name, text):
    (system(kind, "/", "/", {"": (None, None)}) / name).write_text(text)
    assert machine.usable_memory() == 3 * GB


def test_a_system_without_cgroups_grants_all_that_it_has(system):
    assert (machine.available_cores(), machine.usable_memory()) == (64, 60 * GB)


@pytest.mark.parametrize(
    ("asked", "job", "cores"),
    [
        ("1", None, 1),
        ("4,2", None, 4),
        ("1", {}, 64),
        ("1", {"env_vars": {"OTHER": "1"}}, 64),
        ("1", {"env_vars": {"OMP_NUM_THREADS": "1"}}, 1),
        ("6", {}, 6),  # from --entrypoint-num-cpus 6
    ],
)
def test_a_submitted_job_obeys_its_owners_thread_count_and_not_rays(
    system, monkeypatch, asked, job, cores
):
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    if job is not None:
        monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", json.dumps({"runtime_env": job}))
    assert machine.available_cores() == cores
