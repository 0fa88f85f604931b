"""Tests and doctests run in float64, with JAX's strict promotion rules."""

import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # PySCF's threads only fight over systems this small

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")

collect_ignore = [
    "ueg_jax/interop/dftax.py",
    "ueg_jax/interop/pyscfad.py",
]  # no doctests, and their hosts may be missing
