"""The files that describe clusters and jobs. Nothing here reaches a cloud."""

import os
import shlex
import subprocess
import tomllib
from importlib import metadata
from pathlib import Path

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.version import Version

from re_dist.cli.main import build_parser
from re_dist.engine.resources import parse_size

ROOT = Path(__file__).resolve().parents[3]
LINES = (ROOT / "jobs/constraints.txt").read_text().splitlines()
PINS = dict(line.split("==") for line in LINES if not line.startswith("#"))


@pytest.fixture
def config():
    from ray.autoscaler._private.util import prepare_config

    return prepare_config(yaml.safe_load((ROOT / "cluster.yaml").read_text()))


@pytest.mark.skipif(
    Version(metadata.version("ray")) < Version(PINS["ray"]),
    reason="cluster.yaml is for the Ray that it installs, and this one is older",
)
def test_rays_validator_accepts_the_cluster(config):
    from jsonschema import ValidationError
    from ray.autoscaler._private.util import validate_config

    validate_config(config)
    with pytest.raises(ValidationError):
        validate_config(config | {"max_wrokers": 1})


def test_the_cluster_scales_on_spot_workers_behind_a_closed_dashboard(config):
    head, spot = (config["available_node_types"][name] for name in ("head", "spot"))
    assert "InstanceMarketOptions" not in head["node_config"]
    assert spot["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}
    assert spot["min_workers"] < spot["max_workers"]
    assert "--dashboard-host=127.0.0.1" in config["head_start_ray_commands"][-1]
    assert "0.0.0.0" not in str(config)  # as Ray's defaults would have it


def test_every_node_installs_this_package_at_pinned_versions(config):
    for node in ("head", "worker"):
        assert "constraints.txt ~/re-dist" in config[f"{node}_setup_commands"][0]
    assert "ray-wheels" not in str(config)  # Ray's defaults install a nightly build
    assert config["docker"]["image"].startswith(f"rayproject/ray:{PINS['ray']}-")
    assert f"FROM {config['docker']['image']}\n" in (ROOT / "jobs/Dockerfile").read_text()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    needs = {need.name: need.specifier for need in map(Requirement, project["dependencies"])}
    assert {"faiss-cpu", "numba", "numpy", "pyarrow", "ray", "scipy"} <= PINS.keys()
    assert all(version in needs[name] for name, version in PINS.items() if name in needs)


def test_the_rayjobs_command_parses_and_fits_its_pods():
    spec = yaml.safe_load((ROOT / "jobs/rayjob.yaml").read_text())["spec"]
    args = build_parser().parse_args(shlex.split(spec["entrypoint"])[3:])
    (group,) = spec["rayClusterSpec"]["workerGroupSpecs"]
    limits = group["template"]["spec"]["containers"][0]["resources"]["limits"]
    assert args.resume
    assert (args.workers, args.threads) == (group["replicas"], int(limits["cpu"]))
    assert parse_size(args.worker_memory) < parse_size(limits["memory"])
    assert spec["rayClusterSpec"]["rayVersion"] == PINS["ray"]


@pytest.mark.parametrize(("status", "attempts"), [(0, 1), (2, 1), (143, 1), (1, 3), (137, 3)])
def test_the_entry_point_resumes_only_what_may_succeed(status, attempts, tmp_path):
    (tmp_path / "python").write_text(f'#!/bin/sh\nprintf "%s|" "$@"\necho\nexit {status}\n')
    (tmp_path / "python").chmod(0o755)
    done = subprocess.run(
        ["bash", ROOT / "jobs/run.sh", "kmeans", "my rows/*.npy"],
        env={"PATH": f"{tmp_path}:{os.environ['PATH']}"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == status
    assert done.stdout == "-m|re_dist|kmeans|my rows/*.npy|--resume|\n" * attempts
