"""`Store`: an object store as files and folders. It has no folders, only keys with slashes."""

import os
import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import TypeVar

from re_dist.common.heartbeat import waiting
from re_dist.errors import JobError
from re_dist.io.storage.concurrency import concurrently
from re_dist.io.storage.failures import Changed, Inaccessible, Missing
from re_dist.io.storage.protocol import CONNECTIONS, Client, Object, Page, Upload, split
from re_dist.io.storage.retries import retried
from re_dist.io.storage.uris import Login, Options

Value = TypeVar("Value")

PAGE_KEYS = 1000  # the most that either store lists at once

_connecting = threading.Lock()


@dataclass(frozen=True, repr=False)
class Store:
    scheme: str
    options: Options
    login: Login

    def name(self, path: str) -> str:
        return f"{self.scheme}://{path}"

    def ask(self, path: str, request: Callable[[Client], Value]) -> Value:
        """One request about `path`, with its retries."""

        def attempt() -> Value:
            with _connecting:
                client, connections = _connect(self, os.getpid())
            with connections:
                return request(client)

        with waiting():
            return retried(attempt, self.name(path), self.login)

    def head(self, path: str) -> Object | None:
        with suppress(Missing):
            return self.ask(path, lambda client: client.head(path)) if split(path)[1] else None
        return None

    def is_folder(self, path: str) -> bool:
        is_bucket = not split(path)[1]
        return any(is_bucket or page.objects for page in self._pages(path, True, 1))

    def names(self, path: str) -> set[str]:
        """Of a folder's files and folders."""
        found = set()
        for page in self._pages(path, False):
            found |= {*page.folders, *(each.path for each in page.objects)}
        return {name[len(path) + 1 :].rstrip("/") for name in found} - {""}

    def objects(self, path: str) -> list[Object]:
        """All below a folder, even the empty ones by which some tools mark folders."""
        return [each for page in self._pages(path, True) for each in page.objects]

    def delete(self, path: str, stamp: str | None = None) -> None:
        with suppress(Missing, Changed):
            self.ask(path, lambda client: client.delete(path, stamp))

    def delete_tree(self, path: str) -> None:
        concurrently(self.delete, [each.path for each in self.objects(path)])

    def abort(self, path: str, upload: Upload) -> None:
        """Tidying up never fails a job: a login may lack the right to it."""
        with suppress(Inaccessible, JobError):
            self.ask(path, lambda _: upload.abort())

    def unfinished(self, prefix: str) -> list[tuple[str, Upload]]:
        with suppress(Inaccessible, JobError):
            return self.ask(prefix, lambda client: list(client.unfinished(prefix)))
        return []

    def _pages(self, path: str, recursive: bool, most: int = PAGE_KEYS) -> Iterator[Page]:
        def page(token: str | None, client: Client) -> Page:
            return client.page(f"{path}/", token, recursive=recursive, most=most)

        token = None
        with suppress(Missing):
            while True:
                yield (found := self.ask(path, partial(page, token)))
                if not (token := found.token):
                    return


@lru_cache(maxsize=32)
def _connect(store: Store, process: int) -> tuple[Client, threading.Semaphore]:
    """By `process`, since a forked one must not share its parent's connections."""
    if store.scheme == "gs":
        from re_dist.io.storage.gcs import Gcs

        return Gcs(store.options), threading.Semaphore(CONNECTIONS)
    from re_dist.io.storage.s3 import S3

    return S3(store.options, store.login), threading.Semaphore(CONNECTIONS)
