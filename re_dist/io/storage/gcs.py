"""Google Cloud Storage, through its JSON API with google-auth's credentials."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any
from urllib.parse import quote

import google.auth
import requests
import urllib3
from google.auth import exceptions
from google.auth.transport.requests import Request

from re_dist.io.storage import protocol
from re_dist.io.storage.protocol import NO_ANSWER, Download, Object, Page, Part, StoreError, split
from re_dist.io.storage.uris import Options, endpoint_of, is_anonymous

_SCOPE = "https://www.googleapis.com/auth/cloud-platform"
_INCOMPLETE = 308
_QUANTUM = 256 << 10  # an upload goes on only from a multiple of this
_BINARY = {"Content-Type": "application/octet-stream"}


class Gcs:
    COPIED_WHOLE = math.inf

    def __init__(self, options: Options) -> None:
        scheme = dict(options).get("scheme", "https")
        self._root = endpoint_of(options) or f"{scheme}://storage.googleapis.com"
        self._session = requests.Session()
        adapter = requests.adapters.HTTPAdapter(pool_maxsize=protocol.CONNECTIONS)
        self._session.mount(self._root, adapter)
        self._credentials: Any = None
        if not is_anonymous(options):
            with _translated():
                try:
                    self._credentials = google.auth.default([_SCOPE])[0]
                except exceptions.DefaultCredentialsError:
                    self._credentials = None  # a public bucket can still be read

    def call(
        self, method: str, url: str, headers: dict[str, str] | None = None, **arguments: Any
    ) -> requests.Response:
        headers = dict(headers or {})
        with _translated():
            if self._credentials is not None:
                self._credentials.before_request(Request(), method, url, headers)
            reply = self._session.request(
                method,
                url,
                headers=headers,
                timeout=(protocol.CONNECT_SECONDS, protocol.SILENT_SECONDS),
                allow_redirects=method == "GET",
                **arguments,
            )
            if not reply.ok:
                raise _refusal(reply)
        return reply

    def head(self, path: str) -> Object:
        return _object(split(path)[0], self._json("GET", self._url(path)))

    @contextmanager
    def get(self, path: str, start: int, stop: int) -> Iterator[Download]:
        # To a client that does not accept gzip, GCS unpacks such an object and ignores the range.
        headers = {"Range": f"bytes={start}-{stop - 1}", "Accept-Encoding": "gzip"}
        reply = self.call("GET", self._url(path), headers, params={"alt": "media"}, stream=True)
        with _translated(), reply:
            said = reply.headers
            length, stamp = int(said.get("Content-Length", 0)), said.get("x-goog-generation", "")
            yield Download.of(said.get("Content-Range"), length, stamp, reply.raw.read)

    def page(self, prefix: str, token: str | None, *, recursive: bool, most: int) -> Page:
        bucket, start = split(prefix)
        asked = {"prefix": start, "maxResults": most, "pageToken": token}
        asked["delimiter"] = None if recursive else "/"
        asked["fields"] = "items(name,size,updated,generation),prefixes,nextPageToken"
        reply = self._json("GET", f"{self._root}/storage/v1/b/{bucket}/o", params=asked)
        objects = [_object(bucket, item) for item in reply.get("items", [])]
        folders = [f"{bucket}/{name}" for name in reply.get("prefixes", [])]
        return Page(objects, folders, reply.get("nextPageToken"))

    def put(self, path: str, data: bytes, stamp: str | None = None) -> str:
        if data:
            reply = self._insert(path, "media", stamp, headers=_BINARY, data=data)
        else:  # GCS takes an empty body, but its emulator does not
            session = self._insert(path, "resumable", stamp, json={}).headers["Location"]
            reply = self.call("PUT", session, {"Content-Range": "bytes */0"})
        with _translated():
            return str(reply.json()["generation"])

    def delete(self, path: str, stamp: str | None = None) -> None:
        self.call("DELETE", self._url(path), params=_condition(stamp))

    def copy(self, source: str, target: str) -> None:
        url, reply = f"{self._url(source)}/rewriteTo/{_resource(target)}", dict[str, Any]()
        while not reply.get("done"):
            reply = self._json("POST", url, params={"rewriteToken": reply.get("rewriteToken")})

    def begin(self, path: str) -> "Resumable":
        return Resumable(self, self._insert(path, "resumable", json={}).headers["Location"])

    def unfinished(self, prefix: str) -> Iterator[tuple[str, "Resumable"]]:
        """GCS neither lists nor charges for them, and drops them after a week."""
        return iter(())

    def _url(self, path: str) -> str:
        return f"{self._root}/storage/v1/{_resource(path)}"

    def _insert(
        self, path: str, kind: str, stamp: str | None = None, **arguments: Any
    ) -> requests.Response:
        bucket, key = split(path)
        url = f"{self._root}/upload/storage/v1/b/{bucket}/o"
        asked = {"uploadType": kind, "name": key} | _condition(stamp)
        return self.call("POST", url, params=asked, **arguments)

    def _json(self, method: str, url: str, **arguments: Any) -> dict[str, Any]:
        with _translated():
            return self.call(method, url, **arguments).json()


class Resumable:
    """Parts go in order, and the last one makes the object appear."""

    AT_ONCE = 1

    def __init__(self, store: Gcs, session: str) -> None:
        self._store, self.session = store, session
        self._in_doubt = False

    def send(self, part: Part) -> None:
        end = part.offset + part.size
        total = end if part.last else "*"
        held = self._put(f"*/{total}", end) if self._in_doubt else part.offset
        self._in_doubt = True
        while held < end:  # GCS may keep less than it was sent
            if held < part.offset:
                raise StoreError(410, "gone", "the store has lost part of an upload")
            part.file.seek(held - part.offset)
            before, held = held, self._put(f"{held}-{end - 1}/{total}", end, part.file)
            if held <= before:
                raise StoreError(NO_ANSWER, "stalled", "the store kept nothing of a part")
        self._in_doubt = False

    def finish(self) -> None:
        pass

    def abort(self) -> None:
        self._store.call("DELETE", self.session)

    def _put(self, span: str, end: int, data: Any = None) -> int:
        """The bytes that the store holds afterwards."""
        headers = _BINARY | {"Content-Range": f"bytes {span}"}
        reply = self._store.call("PUT", self.session, headers, data=data)
        if reply.status_code != _INCOMPLETE:
            return end
        held = int(reply.headers.get("Range", "-0").rpartition("-")[2]) + 1
        return held - held % _QUANTUM


def _condition(stamp: str | None) -> dict[str, str]:
    return {} if stamp is None else {"ifGenerationMatch": stamp or "0"}


def _resource(path: str) -> str:
    bucket, key = split(path)
    return f"b/{bucket}/o/{quote(key, safe='')}"


def _object(bucket: str, item: dict[str, Any]) -> Object:
    modified = datetime.fromisoformat(item["updated"]).timestamp()
    return Object(f"{bucket}/{item['name']}", int(item["size"]), modified, str(item["generation"]))


def _refusal(reply: requests.Response) -> StoreError:
    try:
        said = reply.json()["error"]
        return StoreError(reply.status_code, said["errors"][0]["reason"], said["message"])
    except (ValueError, LookupError, TypeError):
        return StoreError(reply.status_code, "", reply.text[:200] or reply.reason)


@contextmanager
def _translated() -> Iterator[None]:
    try:
        yield
    except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
        raise StoreError(NO_ANSWER, type(error).__name__, str(error)) from None
    except exceptions.GoogleAuthError as error:
        unreached = any(isinstance(e, exceptions.TransportError) for e in (error, error.__cause__))
        status = NO_ANSWER if unreached or error.retryable else 401
        raise StoreError(status, type(error).__name__, str(error)) from None
