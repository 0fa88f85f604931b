"""Compiling a kernel never ends the process."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import ueg_jax as ueg
from tests.support import close, python
from ueg_jax._once import once
from ueg_jax.compiler.cpu import runtime

PW92_AT_RS_1 = -0.059774  # Perdew and Wang's formula, as Libxc gives it

START = """
import numpy as np
import ueg_jax as ueg
n = np.full(1000, 3 / (8 * np.pi))
"""

SIX_THREADS = """
import threading
from concurrent.futures import ThreadPoolExecutor
together = threading.Barrier(6)
def first_call(order):
    together.wait()
    return float(ueg.evaluate(ueg.functional("pw92"), n, n, order=order).zk[0])
print(*ThreadPoolExecutor(6).map(first_call, [0, 1] * 3))
"""

# The array is never touched, so it takes no memory. All but one of the free pages above it are used up.
BESIDE_3_GB = """
import mmap
large = np.zeros(375_000_000)
ueg.evaluate(ueg.functional("slater"), n).zk.block_until_ready()
pages = [mmap.mmap(-1, 4096)]
while np.frombuffer(pages[-1], np.uint8).ctypes.data > large.ctypes.data:
    pages.append(mmap.mmap(-1, 4096))
pages[0].close()
print(*(ueg.evaluate(ueg.functional("pw92"), n, n, order=order).zk[0] for order in (2, 3)))
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="it knows how Linux maps memory")
@pytest.mark.parametrize("script", [SIX_THREADS] * 3 + [BESIDE_3_GB], ids=["threads"] * 3 + ["large array"])
def test_a_new_process_lives(script):
    energies = python("-W", "error::UserWarning", "-c", START + script, JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu").split()
    close(list(map(float, energies)), PW92_AT_RS_1, atol=5e-7)


def test_once_keeps_other_threads_waiting():
    calls = []

    @once
    def slow():
        calls.append(None)
        time.sleep(0.05)
        return object()

    with ThreadPoolExecutor(6) as pool:
        assert len(set(pool.map(lambda _: slow(), range(6)))) == len(calls) == 1


@pytest.mark.usefixtures("on_the_cpu")
def test_a_kernel_that_cannot_be_linked_is_left_to_xla(monkeypatch):
    class WithSine(ueg.Functional):
        def formula(self, rs, spin):
            return -jnp.sin(1 / (3.25 + rs))

    register, seen = runtime.register, []

    def without_sine(assembly, buffer_count):
        seen.append("@sin(" in assembly)
        return register(assembly.replace("@sin(", "@no_such_function("), buffer_count)

    monkeypatch.setattr(runtime, "register", without_sine)
    rs = np.linspace(0.5, 4, 50)
    n, expected = 3 / (4 * np.pi * rs**3), -np.sin(1 / (3.25 + rs))
    close(ueg.evaluate(WithSine(), n).zk, expected, rtol=1e-13)
    close(jax.jit(lambda n: ueg.evaluate(WithSine(), n, order=0).zk)(jnp.asarray(n)), expected, rtol=1e-13)
    assert seen and all(seen)
