"""The forms of e(rs, ζ), one per file. Their defaults are the published numbers."""

from ueg_jax.functionals.base import Functional, Sum
from ueg_jax.functionals.convolution import ConvolutionNetwork
from ueg_jax.functionals.local.chachiyo import Chachiyo
from ueg_jax.functionals.local.dpi import DPI, DPIExact
from ueg_jax.functionals.local.dpi_qmc import DPIQMC
from ueg_jax.functionals.local.pw92 import PW92
from ueg_jax.functionals.local.pz81 import PZ81
from ueg_jax.functionals.local.slater import Slater
from ueg_jax.functionals.local.vwn import VWN
from ueg_jax.functionals.local.wigner import Wigner
from ueg_jax.functionals.neural import Neural

__all__ = [
    "DPI",
    "DPIQMC",
    "PW92",
    "PZ81",
    "VWN",
    "Chachiyo",
    "ConvolutionNetwork",
    "DPIExact",
    "Functional",
    "Neural",
    "Slater",
    "Sum",
    "Wigner",
]
