"""The local hybrid Lh07t-SVWN of Bahmann, Rodenberg, Arbuznikov and Kaupp, J. Chem. Phys. 126, 011103 (2007)."""

from jax import Array

from ueg_jax.catalogue import Entry
from ueg_jax.functionals.local.vwn import VWN5
from ueg_jax.functionals.semilocal import SemilocalExchange
from ueg_jax.functionals.variables import Reduced
from ueg_jax.model import parameter
from ueg_jax.numerics import reciprocal


class LocalHybridExchange(SemilocalExchange):
    """Exact exchange replaces the share b τ_W/τ of Slater's, at each point and for each spin."""

    b: Array = parameter(0.48)

    needs = frozenset({"sigma", "tau", "exx"})

    def enhancement(self, reduced: Reduced) -> Array:
        return 1 + self.b * reduced.tau_w * reciprocal(reduced.tau) * (reduced.exx - 1)


_REFERENCE = "Bahmann, Rodenberg, Arbuznikov and Kaupp, J. Chem. Phys. 126, 011103 (2007)"
_EXCHANGE = LocalHybridExchange().named("lh07t_x", reference=_REFERENCE)
ENTRIES = [
    Entry(x, shelf="extended") for x in ((_EXCHANGE + VWN5).named("lh07t_svwn", reference=_REFERENCE), _EXCHANGE)
]
