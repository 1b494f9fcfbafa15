"""One seeded fault of a store, in a job whose input, checkpoints and output are all on MinIO."""

import itertools
import json
import os
import random
import subprocess
import sys
from pathlib import Path

from benchmarks.support.minio import Minio
from harness.store_proxy import StoreProxy

STORE_FAULTS = {
    "5xx replies": "error",
    "throttling": "throttle",
    "cut connections": "cut",
    "uploads that die half way": "upload",
    "driver killed in an upload": None,
}
RATE = 0.1
"""Of the requests, that meet the fault."""


class Store:
    """MinIO with a copy of the `inputs`, which lie in `folder`."""

    def __init__(self, server: Minio, folder: Path, inputs: list[Path]) -> None:
        self.server, self._folder, self._uri = server, str(folder), server.bucket()
        for file in inputs:
            key = file.relative_to(folder).as_posix()
            server.client.put_object(Bucket=self._uri[5:], Key=key, Body=file.read_bytes())

    def trial(
        self, fault: str, words: list[str], seed: int, temporary: Path
    ) -> tuple[bool, dict[str, bytes] | None, list[str]]:
        """Whether the fault struck, the result if there is one, and what is left in the store."""
        rng, output = random.Random(seed), self.server.bucket()
        words = [word.replace(self._folder, self._uri) for word in words] + ["-o", output, "-q"]
        kind = STORE_FAULTS[fault]
        rate = RATE if kind else 0
        with StoreProxy(self.server.endpoint, fault_rate=rate, seed=seed, faults=[kind]) as proxy:
            login = self.server.environment(proxy.endpoint) | {"TMPDIR": str(temporary)}

            def launch() -> subprocess.Popen[bytes]:
                where = rng.choice([[], ["--workers", "2", "--threads", "1"]])
                quiet = {"stdin": subprocess.DEVNULL, "stdout": subprocess.DEVNULL}
                return subprocess.Popen(words + where, env=os.environ | login, **quiet)

            job, uploads = launch(), itertools.count(-rng.randrange(1, 4 if kind else 9))

            def certain(method: str, path: str, headers: object) -> str | None:
                """Whatever chance does, one upload is struck."""
                if method != "PUT" or "leases" in path or next(uploads):
                    return None
                if kind is None:
                    job.kill()
                return kind or "upload"

            proxy.rule = certain
            if kind is None:
                job.wait()
                job = launch()
            if job.wait():
                print(f"exit code {job.returncode}", file=sys.stderr)
                return bool(proxy.struck), None, []
        return bool(proxy.struck), *self._contents(output[5:])

    def _contents(self, bucket: str) -> tuple[dict[str, bytes], list[str]]:
        client = self.server.client
        keys = [entry["Key"] for entry in client.list_objects_v2(Bucket=bucket)["Contents"]]
        files = {key: client.get_object(Bucket=bucket, Key=key)["Body"].read() for key in keys}
        names = json.loads(files.pop("report.json"))["files"]
        result = {name: files[name] for name in names if not name.endswith(".png")}
        return result, [*(files.keys() - set(names)), *self.server.unfinished_uploads()]
