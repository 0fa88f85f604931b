"""Becke, Phys. Rev. A 38, 3098 (1988)."""

from jax import Array

from ueg_jax.catalogue import Entry, Libxc
from ueg_jax.functionals.semilocal import SemilocalExchange
from ueg_jax.functionals.variables import SLATER_PER_SPIN, Reduced
from ueg_jax.model import parameter
from ueg_jax.numerics import reciprocal
from ueg_jax.numerics.special import x_arsinh_x


class B88(SemilocalExchange):
    """F_x = 1 + (β/C) x²/(1 + γ β x arsinh x), Eq. 8, where Slater's exchange is −C Σ n_σ^(4/3). F_x has no bound.

    >>> import ueg_jax as ueg
    >>> print(f"{ueg.evaluate(B88(), 0.1, sigma=0.01).zk:.6f}")
    -0.353007
    """

    beta: Array = parameter(0.0042)
    gamma: Array = parameter(6.0)

    def enhancement(self, reduced: Reduced) -> Array:
        damping = 1 + self.gamma * self.beta * x_arsinh_x(reduced.x2)
        return 1 + self.beta * (1 / SLATER_PER_SPIN) * reduced.x2 * reciprocal(damping)


BECKE = B88().named("b88", reference="Becke, Phys. Rev. A 38, 3098 (1988)")
ENTRIES = [Entry(BECKE, Libxc("gga_x_b88", 106))]
