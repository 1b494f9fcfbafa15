"""The steps of jobs/Dockerfile without Docker, and then its jobs in a locked-down container.

`build` stands a new environment with Ray in for the base image, and needs the package index.
`run` needs root. Its user owns nothing, is unknown to the system, and can write to no home.
"""

import argparse
import contextlib
import os
import secrets
import shlex
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import yaml

from benchmarks.support.hosts import JOBS, result
from benchmarks.support.vectors import print_table
from harness.samples import write_samples
from re_dist.cli.main import build_parser

ROOT = Path(__file__).resolve().parents[1]
HOME = "/home/ray"
USER = 54321
# The image's folder may lie below one of those that are hidden, so it is mounted again.
_ENTER = f"""
set -e; image=$1 tmp=$2; shift 2; cd "$image"
for hidden in /tmp /var/tmp /dev/shm; do mount -t tmpfs none $hidden; done
mkdir -p "$image"; mount --no-canonicalize --bind . "$image"; cd "$image"
mount -o remount,ro /var/tmp; mount -o "remount,$tmp" /tmp; ip link set lo up
exec setpriv --reuid={USER} --regid={USER} --clear-groups "$@"
"""
_CLUSTER = f"""
ray start --head --num-cpus=2 --node-ip-address=127.0.0.1 --dashboard-host=127.0.0.1 \\
    --disable-usage-stats --object-store-memory=200000000
until ray job list --address={JOBS} || [ $SECONDS -gt 300 ]; do sleep 1; done
ray job submit --address={JOBS} --"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("step", choices=["build", "run"])
    parser.add_argument("image", type=Path, help="a new folder that any user can reach")
    parser.add_argument("--python", default="/usr/bin/python3", help="one that any user can run")
    args = parser.parse_args()
    if args.step == "build":
        build(args.image.resolve(), args.python)
    else:
        lines = list(run(args.image.resolve()))
        print_table(["what", "writable", "outcome"], lines)
        sys.exit(any(outcome != "ran" for *_, outcome in lines))


def build(image: Path, python: str) -> None:
    image.mkdir(parents=True)
    own = {name: text for name, text in os.environ.items() if not name.startswith("PYTHON")}
    own["PATH"] = f"{image}/base/bin:{os.defpath}"
    for line in (ROOT / "jobs/Dockerfile").read_text().replace(HOME, f"{image}/home").splitlines():
        print(line, flush=True)
        match shlex.split(line, comments=True):
            case ["FROM", base]:
                ray = f"ray[default]=={base.partition(':')[2].partition('-')[0]}"
                subprocess.run([python, "-m", "venv", image / "base"], check=True)
                subprocess.run(["pip", "install", "--quiet", ray], env=own, check=True)
            case ["COPY", "--chown=ray", *sources, target]:
                Path(target).mkdir(parents=True, exist_ok=True)
                for source in (ROOT / name for name in sources):
                    if source.is_dir():
                        shutil.copytree(source, target, dirs_exist_ok=True)
                    else:
                        shutil.copy(source, target)
            case ["RUN", *command]:
                subprocess.run(command, env=own, cwd=image, check=True)
            case [unknown, *_]:
                sys.exit(f"this script cannot follow {unknown} as it is used there")
    subprocess.run(["pip", "check"], env=own, cwd=image, check=True)
    (image / "home/ray_bootstrap_config.yaml").write_text("{}")  # so that Ray asks no cloud


def run(image: Path) -> Iterator[tuple[str, str, str]]:
    shutil.rmtree(volume := image / "volume", ignore_errors=True)
    volume.mkdir()
    os.chown(volume, USER, USER)
    with contextlib.chdir(volume):
        write_samples()
    np.save(volume / "many.npy", np.random.default_rng(0).random((20_000, 16), np.float32))

    examples = dict(help_examples())
    script = "".join(
        f"(mkdir {name} && cd {name} && ln -s ../*.* . && {line}) >/dev/null 2>{name}-said\n"
        f"echo $? >{name}-status\n"
        for name, line in examples.items()
    )
    contained(image, f"cd volume\n{script}", "rw")
    for name in examples:
        status, said = ((volume / f"{name}-{end}").read_text() for end in ("status", "said"))
        yield f"the example of `{name}`", "/tmp", verdict(int(status), said)

    small = f"{volume}/many.npy -k 64 --workers 2 --threads 1 --worker-memory 1GB -o {volume}"
    done = contained(image, f"re-dist kmeans {small}/private", "ro")
    yield "`kmeans` on a private Ray", "/dev/shm", verdict(done.returncode, done.stderr)

    # Later flags replace earlier ones, so only the input must be taken out.
    entry = yaml.safe_load((ROOT / "jobs/rayjob.yaml").read_text())["spec"]["entrypoint"].split()
    command = " ".join([*entry[:4], *entry[5:], f"{small}/submitted"])
    settings = {"HOME": f"{image}/home", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
    done = contained(image, f"{_CLUSTER} {command}", "rw", **settings)
    outcome = verdict(done.returncode, done.stdout + done.stderr if done.returncode else "")
    if outcome == "ran" and result(volume / "submitted") != result(volume / "private"):
        outcome = "other bytes than on the private Ray"
    yield "the RayJob's command, through `ray job submit`", "/tmp", outcome


def help_examples() -> Iterator[tuple[str, str]]:
    """Of each command but `demo`, which needs an extra that the image lacks."""
    (parsers,) = (action.choices for action in build_parser()._subparsers._group_actions)
    for name, parser in parsers.items():
        if name != "demo":
            yield name, " ".join(parser.format_help().split("example:")[1].split())


def contained(image: Path, script: str, tmp: str, **more: str) -> subprocess.CompletedProcess[str]:
    """With its own processes, loopback and temporary folders. `tmp` is "rw" or "ro"."""
    isolated = ["unshare", "--net", "--pid", "--mount-proc", "--fork", "--kill-child"]
    return subprocess.run(
        [*isolated, "bash", "-c", _ENTER, "enter", image, tmp, "bash", "-c", script],
        env={"PATH": f"{image}/base/bin:{os.defpath}:/usr/sbin:/sbin", **more},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )


def verdict(status: int, said: str) -> str:
    complaints = ("Traceback", "Permission denied", "Read-only", "writable")
    if status or any(word in said for word in complaints):
        print(said, file=sys.stderr)
        return f"failed with {status}" if status else "complained"
    return "ran"


if __name__ == "__main__":
    main()
