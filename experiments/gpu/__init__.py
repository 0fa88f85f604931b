"""Checks and times the package on JAX's default device, for `make gpu`. It needs no install and no git."""

import os
import sys
from pathlib import Path

# Before JAX and NumPy are imported: many processes share the card, and the cores while they compile.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
os.environ["JAX_ENABLE_X64"] = "1"
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
sys.path.append(str(Path(__file__).parents[1]))  # for workloads.py and the examples
