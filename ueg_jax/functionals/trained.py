"""The networks that we have trained on molecules."""

from ueg_jax.catalogue import Entry, shipped
from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.dispersion import D3BJ
from ueg_jax.functionals.gga.pbe import PBE
from ueg_jax.functionals.local.dpi_qmc import DPI_QMC
from ueg_jax.functionals.mgga.r2scan import R2SCAN
from ueg_jax.functionals.neural import Layers, SemilocalNeural


def _network(name: str, parent: Functional) -> Entry:
    parameters, origin = shipped(name)

    def arrays(prefix: str) -> tuple:
        return tuple(array for key, array in parameters.items() if key.startswith(prefix))

    layers = (Layers(arrays(f"{part}.weights"), arrays(f"{part}.biases")) for part in ("exchange", "correlation"))
    return Entry(SemilocalNeural(parent, *layers).replace(**parameters).named(name, **origin))


_PBE, _R2SCAN = (form.with_gas(DPI_QMC) for form in (PBE().named("pbe"), R2SCAN().named("r2scan")))
ENTRIES = [
    _network("pbe_w4", _PBE),
    _network("r2scan_w4", _R2SCAN),
    _network("r2scan_chem", _R2SCAN + D3BJ(0.0, 0.0, 0.0).named("d3bj")),  # whose damping is trained too
]
