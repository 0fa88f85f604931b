import pytest

from ueg_jax.kohn_sham import threads


def counts():
    return {library["num_threads"] for library in threads._libraries().info()}


def test_the_last_of_overlapping_callers_restores_the_threads():
    if not counts():
        pytest.skip("NumPy and SciPy have no OpenBLAS with threads of its own here")
    with threads._libraries().limit(limits=2):
        first, second = threads.serial_blas(80), threads.serial_blas(80)
        with threads.serial_blas(512):
            assert counts() == {2}
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}
