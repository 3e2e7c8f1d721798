import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl

from jaxrbm import InputError, estimate, families
from jaxrbm.model import blas


def threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def two_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this BLAS has no threads to set")
        yield


def test_callers_that_overlap_leave_the_threads_as_they_found_them():
    first, second = blas.one_thread(), blas.one_thread()
    first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
    assert threads() == {1}
    second.__exit__(None, None, None)
    assert threads() == {2}


def test_a_run_that_fails_puts_the_threads_back():
    with pytest.raises(InputError, match="NaN on a simulated path"):
        estimate(families.harrison_tandem(), lambda y: (2 - y) ** 0.5)
    assert threads() == {2}


def test_the_last_caller_may_be_on_another_thread_than_the_first():
    first, second = blas.one_thread(), blas.one_thread()
    with blas.one_thread():  # after which this thread no longer keeps others from setting the count
        pass
    with ThreadPoolExecutor(1) as one, ThreadPoolExecutor(1) as other:
        one.submit(first.__enter__).result()
        other.submit(second.__enter__).result()
        one.submit(first.__exit__, None, None, None).result()
        assert other.submit(threads).result() == {1}
        other.submit(second.__exit__, None, None, None).result()
        assert threads() == one.submit(threads).result() == other.submit(threads).result() == {2}


class PerThread(threading.local):
    """A library that keeps a count for each thread, as one on OpenMP does."""

    internal_api = "mkl"
    num_threads = 4

    def set_num_threads(self, count):
        self.num_threads = count


def test_each_thread_gets_its_own_count_back(monkeypatch):
    library = PerThread()
    monkeypatch.setattr(blas, "_libraries", lambda: [library])
    second = blas.one_thread()
    with ThreadPoolExecutor(1) as other:
        with blas.one_thread():
            other.submit(second.__enter__).result()
            assert library.num_threads == other.submit(lambda: library.num_threads).result() == 1
        other.submit(second.__exit__, None, None, None).result()
        assert library.num_threads == other.submit(lambda: library.num_threads).result() == 4
