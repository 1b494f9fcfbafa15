"""A real S3 server on loopback, for any test: `with s3_server() as server`."""

import logging
import os
import threading
import uuid
from contextlib import contextmanager
from unittest import mock

import boto3
from moto.server import create_backend_app
from werkzeug.serving import make_server

KEY, SECRET = "DUMMYKEYID", "dummy/secret+value"


class S3Server:
    """`environment` lets another process in. `requests` records (method, path and query)."""

    def __init__(self):
        self.requests = []
        self._failures = []
        self._moto = create_backend_app("s3")
        self.http = make_server("127.0.0.1", 0, self._answer, threaded=True)
        self.endpoint = f"http://127.0.0.1:{self.http.server_port}"
        self.environment = {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ENDPOINT_URL_S3": self.endpoint,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }

    def bucket(self):
        """The URI of a new, empty bucket."""
        name = f"bucket-{uuid.uuid4().hex[:12]}"
        self.client.create_bucket(Bucket=name)
        return f"s3://{name}"

    def with_login(self, uri):
        """A URI that needs nothing from the environment, as for Ray workers that already run."""
        return f"s3://{KEY}:{SECRET}@{uri[5:]}?endpoint_override={self.endpoint}"

    def put(self, uri, data):
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        bucket, key = uri[5:].split("/", 1)
        s3_backends[DEFAULT_ACCOUNT_ID]["aws"].put_object(bucket, key, data)

    @contextmanager
    def failing(self, status, code, message="", *, times=10**6, method=None):
        """Answer the next requests, or those of one method, with an error."""
        self._failures = [status, code, message, times, method]
        try:
            yield
        finally:
            self._failures = []

    def _answer(self, environ, respond):
        asked = environ["REQUEST_METHOD"]
        self.requests.append((asked, f"{environ['PATH_INFO']}?{environ['QUERY_STRING']}"))
        if self._failures:
            status, code, message, times, method = self._failures
            if times and method in (None, asked):
                self._failures[3] -= 1
                respond(f"{status} Error", [("Content-Type", "application/xml")])
                return [f"<Error><Code>{code}</Code><Message>{message}</Message></Error>".encode()]
        return self._moto(environ, respond)


@contextmanager
def s3_server():
    """Serve S3, and point this process's environment at it."""
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = S3Server()
    thread = threading.Thread(target=server.http.serve_forever, daemon=True)
    thread.start()
    try:
        with mock.patch.dict(os.environ, server.environment):
            server.client = boto3.Session().client("s3")
            yield server
    finally:
        server.http.shutdown()
        thread.join()
        server.http.server_close()
