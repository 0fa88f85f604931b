"""The back end for the CPU: a program as vectorized machine code, which LLVM makes and XLA calls.

Left alone, XLA's CPU backend calls libm point by point, and splits a computation with several outputs into some twenty
loops with full-size temporaries. Here a `tile` of a few points goes through the whole program in registers, a `kernel`
loops over a grid's tiles, and the `runtime` shares the grid among XLA's threads.
"""

import threading
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ueg_jax.compiler.cpu.kernel import Kernel
    from ueg_jax.compiler.program import Program

MOST_POINTS = 2**31 - 1
"""The most points that a kernel's plan can count."""

DISABLED = threading.Event()
"""Set where kernels cannot run. Programs still serve other devices, so nothing above this package imports LLVM."""


def kernel_for(program: "Program", summed: tuple[bool, ...]) -> "Kernel | None":
    """The kernel with the marked outputs summed over the grid, or None if the program has to be left to XLA."""
    if DISABLED.is_set():
        return None
    from ueg_jax.compiler.cpu.kernel import compile_kernel

    return compile_kernel(program, summed)
