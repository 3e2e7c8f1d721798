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
