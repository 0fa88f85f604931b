"""Converging many molecules: the choice of a solver, the cache of solutions, and the workers. It needs PySCF.

`training` is built on this package, and exports its public names.
"""

import ueg_jax.interop.pyscf  # noqa: F401 (its error says what to install)
