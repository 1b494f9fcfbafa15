import threading
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context

import numpy as np
import pytest

from re_dist import OPQ
from re_dist.common.threads import _blas, ahead, cores, each, fold, spans


def test_spans_cover_the_range_once():
    assert spans(7, 3) == [slice(0, 3), slice(3, 6), slice(6, 7)]
    assert spans(3, 3) == [slice(0, 3)]
    assert spans(0, 3) == []


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize("items", [0, 1, 50])
def test_each_keeps_the_order_on_any_number_of_threads(count, items):
    with cores(count):
        assert each(lambda i: i * i, range(items)) == [i * i for i in range(items)]


def test_fold_gives_each_item_to_exactly_one_thread():
    with cores(3):
        parts = fold(range(100), list, list.append)
    assert len(parts) == 3
    assert sorted(item for part in parts for item in part) == list(range(100))


def test_the_threads_run_at_the_same_time():
    barrier = threading.Barrier(3, timeout=60)
    with cores(3):
        assert sorted(each(lambda _: barrier.wait(), range(3))) == [0, 1, 2]


def test_work_stays_on_the_calling_thread_outside_cores():
    with cores(3):
        pass
    assert set(each(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}


def test_nested_work_stays_on_its_thread():
    def stays(_):
        return set(each(lambda _: threading.get_ident(), range(9))) == {threading.get_ident()}

    with cores(3):
        assert all(each(stays, range(9)))


@pytest.mark.parametrize("on_caller", [True, False])
def test_an_error_on_any_thread_reaches_the_caller(on_caller):
    caller, barrier = threading.get_ident(), threading.Barrier(2, timeout=60)

    def work(_):
        barrier.wait()
        if (threading.get_ident() == caller) == on_caller:
            raise KeyError("lost")

    with cores(2):
        with pytest.raises(KeyError, match="lost"):
            each(work, range(2))
        assert each(str, range(3)) == ["0", "1", "2"]


def test_reading_ahead_keeps_the_order_and_uses_one_thread_again_and_again():
    def read(item):
        return item, threading.current_thread()

    found = [pair for _ in range(5) for pair in ahead(read, range(3))]
    assert [item for item, _ in found] == [0, 1, 2] * 5
    assert len({thread for _, thread in found} - {threading.current_thread()}) == 1


def test_blas_stays_on_one_thread_until_the_last_of_two_fits_ends():
    def limits():
        return {library["num_threads"] for library in _blas().info()}

    first, second = cores(1), cores(1)
    with _blas().limit(limits=2):
        one, other = Context(), Context()
        one.run(first.__enter__)
        other.run(second.__enter__)
        one.run(first.__exit__, None, None, None)
        during = limits()
        other.run(second.__exit__, None, None, None)
        assert (during, limits()) == ({1}, {2})


@pytest.mark.slow
def test_seeded_fits_in_two_threads_give_the_bytes_of_one_alone():
    rows = np.random.default_rng(0).normal(size=(2000, 128)).astype("f4")

    def fit(steps):
        return OPQ(4, bits=4, steps=steps, max_iter=1, random_state=0).fit(rows).rotation_.tobytes()

    alone = [fit(1), fit(3)]
    with _blas().limit(limits=2), ThreadPoolExecutor(2) as pool:
        assert list(pool.map(fit, (1, 3))) == alone
        assert {library["num_threads"] for library in _blas().info()} == {2}
