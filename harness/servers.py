"""A disk, an S3 server and a GCS server on loopback, with one interface, for any test.

The GCS emulator differs from GCS. It checks no login, lists everything in one page, serves one
request at a time, copies in one step, cannot cancel an upload and forgets a finished one, and
refuses an empty body or a part that it already has.
"""

import logging
import os
import threading
import time
import uuid
from contextlib import contextmanager
from functools import partial
from http.server import HTTPServer
from pathlib import Path
from unittest import mock

from harness.store_proxy import StoreProxy

KEY, SECRET = "DUMMYKEYID", "dummy/secret+value"


class Disk:
    def __init__(self, root):
        self._root = root

    def bucket(self):
        (folder := self._root / uuid.uuid4().hex).mkdir()
        return str(folder)

    def with_login(self, uri):
        return uri

    def put(self, uri, data):
        Path(uri).parent.mkdir(parents=True, exist_ok=True)
        Path(uri).write_bytes(data)

    def unfinished_uploads(self, bucket):
        return list(Path(bucket).rglob(".*.tmp"))


class S3Server:
    """Requests pass through `proxy`. `put` and `bucket` do not."""

    def __init__(self, proxy):
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        self.proxy, self._backend = proxy, s3_backends[DEFAULT_ACCOUNT_ID]["aws"]
        self.environment = {
            "AWS_ENDPOINT_URL": proxy.endpoint,
            "AWS_ENDPOINT_URL_S3": proxy.endpoint,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        }

    def bucket(self):
        """The URI of a new, empty bucket."""
        name = f"bucket-{uuid.uuid4().hex[:12]}"
        self._backend.create_bucket(name, "us-east-1")
        return f"s3://{name}"

    def with_login(self, uri):
        """A URI that needs nothing from the environment, as for Ray workers that already run."""
        return f"s3://{KEY}:{SECRET}@{uri[5:]}?endpoint_override={self.proxy.endpoint}"

    def put(self, uri, data):
        self._backend.put_object(*uri[5:].split("/", 1), data)

    def unfinished_uploads(self, bucket):
        return [each.key_name for each in self._backend.get_bucket(bucket[5:]).multiparts.values()]


class GcsServer:
    """As `S3Server`."""

    def __init__(self, proxy, storage):
        self.proxy, self._storage = proxy, storage
        self.environment = {"CLOUD_STORAGE_EMULATOR_ENDPOINT": proxy.endpoint}

    def bucket(self):
        from gcp_storage_emulator.handlers.buckets import create_bucket

        name = f"bucket-{uuid.uuid4().hex[:12]}"
        create_bucket(name, self._storage)
        return f"gs://{name}"

    def with_login(self, uri):
        host = self.proxy.endpoint.removeprefix("http://")
        return f"gs://anonymous@{uri[5:]}?endpoint_override={host}&scheme=http"

    def put(self, uri, data):
        bucket, name = uri[5:].split("/", 1)
        about = {"bucket": bucket, "name": name, "size": str(len(data))}
        about["generation"] = str(time.time_ns())
        about |= {"updated": "2026-01-01T00:00:00.000Z", "contentType": "application/octet-stream"}
        self._storage.create_file(bucket, name, data, about | {"crc32c": None, "md5Hash": None})

    def unfinished_uploads(self, bucket):
        return []  # GCS shows none


@contextmanager
def s3_server():
    """Serve S3 with moto, and point this process's environment at it."""
    from moto.server import create_backend_app
    from werkzeug.serving import make_server

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    http = make_server("127.0.0.1", 0, create_backend_app("s3"), threaded=True)
    with _serving(http, S3Server) as server:
        yield server


@contextmanager
def gcs_server():
    """Serve GCS with its emulator. This process's default login is the token `SECRET`."""
    from gcp_storage_emulator.storage import Storage
    from google.oauth2.credentials import Credentials

    from harness.gcs_conditions import ConditionalHandler

    class Server(HTTPServer):
        request_queue_size = 256

    storage = Storage(use_memory_fs=True)
    http = Server(("127.0.0.1", 0), partial(ConditionalHandler, storage))
    with (
        mock.patch("google.auth.default", lambda scopes: (Credentials(SECRET), None)),
        _serving(http, partial(GcsServer, storage=storage)) as server,
    ):
        yield server


@contextmanager
def _serving(http, kind):
    threading.Thread(target=http.serve_forever, args=(0.05,), daemon=True).start()
    try:
        with StoreProxy(f"http://127.0.0.1:{http.server_port}") as proxy:
            server, direct = kind(proxy), dict.fromkeys(("NO_PROXY", "no_proxy"), "127.0.0.1")
            with mock.patch.dict(os.environ, server.environment | direct):
                yield server
    finally:
        http.shutdown()
        http.server_close()
