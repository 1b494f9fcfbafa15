"""MinIO on loopback, for benchmarks: `with minio(folder) as server`.

The program `minio` must be on the PATH. conda-forge has it as `minio-server`.
"""

import os
import secrets
import shutil
import socket
import subprocess
import tempfile
import time
import urllib.request
from contextlib import contextmanager

import boto3

START_SECONDS = 60


class Minio:
    def __init__(self, port):
        self.endpoint = f"http://127.0.0.1:{port}"
        self.key, self.secret = "benchmark", secrets.token_hex(16)
        session = boto3.Session(self.key, self.secret, region_name="us-east-1")
        self.client = session.client("s3", endpoint_url=self.endpoint)

    def bucket(self):
        """The URI of a new, empty bucket."""
        name = f"bucket-{secrets.token_hex(6)}"
        self.client.create_bucket(Bucket=name)
        return f"s3://{name}"

    def environment(self, endpoint=None):
        """The variables that let a process in, directly or through a proxy's `endpoint`."""
        return {
            "AWS_ENDPOINT_URL_S3": endpoint or self.endpoint,
            "AWS_ACCESS_KEY_ID": self.key,
            "AWS_SECRET_ACCESS_KEY": self.secret,
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "no_proxy": "127.0.0.1",
        }

    def url(self, uri, endpoint=None):
        """A URI that needs nothing from the environment."""
        path = uri.removeprefix("s3://")
        return f"s3://{self.key}:{self.secret}@{path}?endpoint_override={endpoint or self.endpoint}"

    def unfinished_uploads(self):
        """The keys of the multipart uploads that are open, in all buckets."""
        buckets = [bucket["Name"] for bucket in self.client.list_buckets()["Buckets"]]
        found = (self.client.list_multipart_uploads(Bucket=name) for name in buckets)
        return [upload["Key"] for reply in found for upload in reply.get("Uploads", [])]


@contextmanager
def minio(within=None):
    """Serve from a new folder under `within`, which is removed afterwards."""
    if shutil.which("minio") is None:
        raise SystemExit("this needs MinIO's server on the PATH; install minio-server")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    server = Minio(port)
    settings = {
        "MINIO_ROOT_USER": server.key,
        "MINIO_ROOT_PASSWORD": server.secret,
        "MINIO_BROWSER": "off",
        "MINIO_UPDATE": "off",
    }
    with tempfile.TemporaryDirectory(prefix="minio-", dir=within) as folder:
        command = ["minio", "server", "--quiet", "--address", f"127.0.0.1:{port}"]
        command += ["--certs-dir", f"{folder}/certs", f"{folder}/data"]
        process = subprocess.Popen(command, env=os.environ | settings, stdout=subprocess.DEVNULL)
        try:
            _await(server, process)
            yield server
        finally:
            process.kill()
            process.wait()


def _await(server, process):
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for _ in range(10 * START_SECONDS):
        try:
            direct.open(f"{server.endpoint}/minio/health/cluster", timeout=5).close()
            return
        except OSError:
            if process.poll() is not None:
                break
            time.sleep(0.1)
    raise SystemExit("MinIO did not start")
