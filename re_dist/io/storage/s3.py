"""S3 and the servers that speak its protocol, through botocore."""

import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cache
from typing import Any

import botocore.session
import urllib3
from botocore import UNSIGNED, exceptions
from botocore.awsrequest import AWSPreparedRequest
from botocore.config import Config
from botocore.httpsession import URLLib3Session
from botocore.parsers import ResponseParserError
from botocore.utils import get_environ_proxies

from re_dist.io.storage import protocol
from re_dist.io.storage.protocol import NO_ANSWER, Download, Object, Page, Part, StoreError, split
from re_dist.io.storage.uris import Login, Options, endpoint_of, is_anonymous

_BROKEN = (
    exceptions.ConnectionError,
    exceptions.HTTPClientError,
    exceptions.IncompleteReadError,
    exceptions.CredentialRetrievalError,
    exceptions.MetadataRetrievalError,
    ResponseParserError,
    urllib3.exceptions.HTTPError,
)
_PARTIAL = 206
_LINK_SECONDS = 900  # used for a tenth of that; longer signs less often, and outlives a login
_ROLE_ATTEMPTS = 3  # more outlast a busy metadata service, and delay a machine that has none

_creating = threading.Lock()  # a session is not safe for threads, though its clients are


class S3:
    """`region` is a first guess: botocore follows a bucket's answer that it lies elsewhere."""

    COPIED_WHOLE: float = 256 << 20  # at most 5 GB; less copies more parts at once

    def __init__(self, options: Options, login: Login) -> None:
        given, self._endpoint = dict(options), endpoint_of(options)
        with _translated():
            session = botocore.session.Session()
            if session.get_config_variable("metadata_service_num_attempts") == 1:
                session.set_config_variable("metadata_service_num_attempts", _ROLE_ATTEMPTS)
            if login:
                session.set_credentials(*login)
            # Without credentials, a public bucket can still be read.
            unsigned = is_anonymous(options) or session.get_credentials() is None
            config = Config(
                signature_version=UNSIGNED if unsigned else "s3v4",
                s3={"addressing_style": "path" if self._endpoint else "auto"},
                connect_timeout=protocol.CONNECT_SECONDS,
                read_timeout=protocol.SILENT_SECONDS,
                max_pool_connections=protocol.CONNECTIONS,
                retries={"total_max_attempts": 1},
                parameter_validation=False,
                # Many servers other than Amazon's refuse the newer checksums.
                request_checksum_calculation="when_required",
                response_checksum_validation="when_required",
            )

            @cache
            def connect(region: str) -> Any:
                tls = given.get("scheme") != "http"
                with _creating:
                    return session.create_client(
                        "s3", region, use_ssl=tls, endpoint_url=self._endpoint, config=config
                    )

            self._region = given.get("region", "us-east-1")
            self._client = connect(self._region)
        self._client.meta.events.register("before-sign.s3", _send_at_once)
        self._client.meta.events.register("after-call.s3.GetObject", _note_region)
        server, trusted = self._client.meta.endpoint_url, session.get_config_variable("ca_bundle")
        self._links = _Links(connect, server, trusted)

    def call(self, operation: str, path: str, **arguments: Any) -> Any:
        bucket, key = split(path)
        with _translated():
            named = {"Bucket": bucket, "Key": key} if key else {"Bucket": bucket}
            return getattr(self._client, operation)(**named, **arguments)

    def head(self, path: str) -> Object:
        reply = self.call("head_object", path)
        return Object(
            path, reply["ContentLength"], reply["LastModified"].timestamp(), reply["ETag"]
        )

    @contextmanager
    def get(self, path: str, start: int, stop: int) -> Iterator[Download]:
        span = f"bytes={start}-{stop - 1}"
        if (quick := self._links.get(path, span)) and quick.status_code == _PARTIAL:
            with _translated(), closing(quick.raw) as body:
                said = quick.headers
                yield Download.of(said.get("Content-Range"), 0, said.get("ETag", ""), body.read)
            return
        reply = self.call("get_object", path, Range=span)
        self._links.allow(path, reply["Region"] or self._region, refused=quick is not None)
        with _translated(), closing(reply["Body"]) as body:
            yield Download.of(
                reply.get("ContentRange"),
                reply.get("ContentLength"),
                reply.get("ETag", ""),
                body.read,
            )

    def page(self, prefix: str, token: str | None, *, recursive: bool, most: int) -> Page:
        bucket, start = split(prefix)
        asked = {"Prefix": start, "MaxKeys": most} | ({} if recursive else {"Delimiter": "/"})
        if token:
            asked["ContinuationToken"] = token
        reply = self.call("list_objects_v2", bucket, **asked)
        objects = [
            Object(
                f"{bucket}/{item['Key']}",
                item["Size"],
                item["LastModified"].timestamp(),
                item["ETag"],
            )
            for item in reply.get("Contents", [])
        ]
        folders = [f"{bucket}/{item['Prefix']}" for item in reply.get("CommonPrefixes", [])]
        return Page(objects, folders, reply.get("NextContinuationToken"))

    def put(self, path: str, data: bytes, stamp: str | None = None) -> str:
        return self.call("put_object", path, Body=data, **_condition(stamp))["ETag"]

    def delete(self, path: str, stamp: str | None = None) -> None:
        self.call("delete_object", path, **_condition(stamp))

    def copy(self, source: str, target: str) -> None:
        self.call("copy_object", target, CopySource=_named(source))

    def begin(self, path: str) -> "Multipart":
        return Multipart(self, path, self.call("create_multipart_upload", path)["UploadId"])

    def unfinished(self, prefix: str) -> Iterator[tuple[str, "Multipart"]]:
        bucket, start = split(prefix)
        # MinIO takes a prefix for a whole key, and finds nothing in a folder.
        asked = {} if self._endpoint and prefix.endswith("/") else {"Prefix": start}
        while True:
            reply = self.call("list_multipart_uploads", bucket, **asked)
            for item in reply.get("Uploads", []):
                if (path := f"{bucket}/{item['Key']}").startswith(prefix):
                    yield path, Multipart(self, path, item["UploadId"])
            if not (reply.get("IsTruncated") and reply.get("NextKeyMarker")):
                return
            asked["KeyMarker"] = reply["NextKeyMarker"]
            asked["UploadIdMarker"] = reply["NextUploadIdMarker"]


class _Links:
    """Signed links to objects that were just read. A range through one takes a third of the CPU.

    The client itself makes an object's first request, and explains every refusal.
    """

    def __init__(self, connect: Callable[[str], Any], server: str, ca_bundle: str | None) -> None:
        self._connect, self._usable = connect, True
        self._regions: dict[str, str] = {}
        self._links: dict[str, str | None] = {}
        self._signed_at = time.monotonic()
        self._http = URLLib3Session(
            verify=ca_bundle or os.environ.get("REQUESTS_CA_BUNDLE") or True,
            proxies=get_environ_proxies(server),
            timeout=(protocol.CONNECT_SECONDS, protocol.SILENT_SECONDS),
            max_pool_connections=protocol.CONNECTIONS,
        )

    def allow(self, path: str, region: str, *, refused: bool) -> None:
        """The client has read `path`. If a link was `refused`, the store takes no links."""
        self._usable = self._usable and not refused
        self._regions[split(path)[0]] = region
        self._links.setdefault(path, None)

    def get(self, path: str, span: str) -> Any:
        """The reply, or None if there is no link."""
        if time.monotonic() - self._signed_at > _LINK_SECONDS / 10:
            self._links, self._signed_at = {}, time.monotonic()
        if not self._usable or path not in (links := self._links):
            return None
        with _translated():
            if (link := links[path]) is None:
                client = self._connect(self._regions[split(path)[0]])
                link = client.generate_presigned_url("get_object", _named(path), _LINK_SECONDS)
                links[path] = link
            reply = self._http.send(AWSPreparedRequest("GET", link, {"Range": span}, None, True))
        if reply.status_code != _PARTIAL:
            reply.raw.close()
            if reply.status_code == 429 or reply.status_code >= 500:
                raise StoreError(reply.status_code)
        return reply


class Multipart:
    AT_ONCE = 4  # parts; more fill a faster link, and take more memory

    def __init__(self, store: S3, path: str, upload_id: str) -> None:
        self._store, self._path, self._id = store, path, upload_id
        self._tags: dict[int, str] = {}

    def send(self, part: Part) -> None:
        part.file.seek(0)
        reply = self._call("upload_part", PartNumber=part.number, Body=part.file)
        self._tags[part.number] = reply["ETag"]

    def copy(self, number: int, source: str, start: int, stop: int) -> None:
        span = {"CopySource": _named(source), "CopySourceRange": f"bytes={start}-{stop - 1}"}
        reply = self._call("upload_part_copy", PartNumber=number, **span)
        self._tags[number] = reply["CopyPartResult"]["ETag"]

    def finish(self) -> None:
        parts = [{"PartNumber": number, "ETag": tag} for number, tag in sorted(self._tags.items())]
        self._call("complete_multipart_upload", MultipartUpload={"Parts": parts})

    def abort(self) -> None:
        self._call("abort_multipart_upload")

    def _call(self, operation: str, **arguments: Any) -> Any:
        return self._store.call(operation, self._path, UploadId=self._id, **arguments)


def _condition(stamp: str | None) -> dict[str, str]:
    return {} if stamp is None else {"IfMatch": stamp} if stamp else {"IfNoneMatch": "*"}


def _named(path: str) -> dict[str, str]:
    return dict(zip(("Bucket", "Key"), split(path), strict=True))


def _send_at_once(request: Any, **_: Any) -> None:
    """Asking leave to send a body would double the round trips of a write."""
    del request.headers["Expect"]


def _note_region(parsed: dict[str, Any], context: dict[str, Any], **_: Any) -> None:
    """botocore follows a bucket to its region for requests, but not for links."""
    parsed["Region"] = context.get("signing", {}).get("region")


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except exceptions.ClientError as error:
        status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", NO_ANSWER)
        said = error.response.get("Error", {})
        raise StoreError(status, said.get("Code") or "", said.get("Message") or "") from None
    except _BROKEN as error:
        raise StoreError(NO_ANSWER, type(error).__name__, str(error)) from None
    except exceptions.BotoCoreError as error:  # such as a profile that is absent or has lapsed
        raise StoreError(401, type(error).__name__, str(error)) from None
