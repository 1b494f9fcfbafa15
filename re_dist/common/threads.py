"""Threads over blocks of work. A block runs on one core, so their number changes no result."""

import functools
import os
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar, copy_context
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Value = TypeVar("Value")

_pool: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)
_idle: defaultdict[int, list[ThreadPoolExecutor]] = defaultdict(list)
_limit, _limiting, _sharers = ExitStack(), threading.Lock(), set[object]()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)
    os.register_at_fork(
        before=_limiting.acquire,
        after_in_parent=_limiting.release,
        after_in_child=_limiting.release,
    )


@contextmanager
def _borrowed(count: int) -> Iterator[ThreadPoolExecutor]:
    """Threads are used again: each new one may take another heap, which keeps what it frees."""
    try:
        executor = _idle[count].pop()
    except IndexError:
        executor = ThreadPoolExecutor(count, "re-dist")
    try:
        yield executor
    except BaseException:
        executor.shutdown()  # which waits for the work that is under way
        raise
    _idle[count].append(executor)


@functools.cache
def _blas() -> ThreadpoolController:
    # OpenMP builds are limited per thread, where they are called.
    return ThreadpoolController().select(threading_layer="pthreads")


@contextmanager
def _blas_on_one_thread() -> Iterator[None]:
    """The limit is the whole process's, so the first to come sets it and the last lifts it."""
    sharer = object()
    try:
        with _limiting:
            for library in () if _sharers else _blas().lib_controllers:
                # From 3.8 on, threadpoolctl's own limits heed only the thread that came first.
                limit = getattr(library, "_real_set_num_threads", library.set_num_threads)
                _limit.callback(limit, library.num_threads)
                limit(1)
            _sharers.add(sharer)
        yield
    finally:
        with _limiting:
            _sharers.discard(sharer)
            if not _sharers:
                _limit.close()


@contextmanager
def cores(count: int) -> Iterator[None]:
    """Let `fold` and `each` use `count` threads, and keep BLAS from adding its own."""
    with _borrowed(max(count - 1, 1)) as executor, _blas_on_one_thread():
        token = _pool.set((executor, count))
        try:
            yield
        finally:
            _pool.reset(token)


def thread_count() -> int:
    """How many threads `fold` has, here and now."""
    return pool[1] if (pool := _pool.get()) else 1


def fold(
    items: Sequence[Item], start: Callable[[], Value], add: Callable[[Value, Item], object]
) -> list[Value]:
    """Each thread takes its own `start()` and calls `add` on it for some of the items."""
    pool = _pool.get()
    queue = iter(items)
    lock = threading.Lock()
    failed = threading.Event()

    def work() -> Value:
        value = start()
        while not failed.is_set():
            with lock:
                try:
                    item = next(queue)
                except StopIteration:
                    break
            try:
                add(value, item)
            except BaseException:
                failed.set()
                raise
        return value

    if pool is None or len(items) < 2:
        return [work()]
    executor, count = pool
    others = [executor.submit(work) for _ in range(min(count, len(items)) - 1)]
    token = _pool.set(None)  # a nested fold stays on its thread
    try:
        return [work(), *(other.result() for other in others)]
    finally:
        _pool.reset(token)


def each(function: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    """`[function(item) for item in items]`, on all threads."""
    results: dict[int, Value] = {}
    fold(range(len(items)), lambda: None, lambda _, i: results.update({i: function(items[i])}))
    return [results[i] for i in range(len(items))]


def ahead(read: Callable[[Item], Value], items: Sequence[Item]) -> Iterator[Value]:
    """`read(item)` for each item in turn. The next is read while the caller works on this one."""
    if len(items) < 2:
        yield from map(read, items)
        return
    context = copy_context()
    with _borrowed(1) as reader:
        coming = reader.submit(context.run, read, items[0])
        for item in items[1:]:
            value = coming.result()  # which frees the last, before a third is read
            coming = reader.submit(context.run, read, item)
            yield value
        del value
        yield coming.result()


def spans(count: int, size: int) -> list[slice]:
    """`range(count)` cut into slices of `size`."""
    return [slice(at, min(at + size, count)) for at in range(0, count, size)]
