"""The local field factor of Corradini, Del Sole, Onida and Palummo, Phys. Rev. B 57, 14569 (1998)."""

import jax.numpy as jnp
from jax import Array

from ueg_jax.catalogue import Entry
from ueg_jax.functionals.local import pw92
from ueg_jax.model import parameter
from ueg_jax.response.base import Channel, LocalField


class Corradini(LocalField):
    """G+ = C x² + B x²/(g + x²) + a x⁴ e^(−b x²), with x = k/kF and g = B/(A − C). It has no spin channel.

    a = hump[0] A/(rs^(1/4) B g) and b = hump[1]/(B g). Read second-hand, from the package akck-lff 1.0.1.

    Corradini, Del Sole, Onida and Palummo, Phys. Rev. B 57, 14569 (1998).

    >>> import ueg_jax as ueg
    >>> print(f"{ueg.local_field('corradini')(2 * ueg.gas.fermi_wave_vector(2.0), 2.0, 'density'):.5f}")
    0.95779
    """

    hump: Array = parameter((1.5, 1.2))

    channels = ("density",)

    def formula(self, x: Array, rs: Array, channel: Channel) -> Array:
        a, b, c = self.limits(rs, channel)
        g = b / (a - c)
        y = x * x / (b * g)
        return c + b / (g + x * x) + self.hump[0] * a * rs**-0.25 * y * jnp.exp(-self.hump[1] * y)


_REFERENCE = "Corradini, Del Sole, Onida and Palummo, Phys. Rev. B 57, 14569 (1998)"
ENTRIES = [
    Entry(
        Corradini(pw92.PUBLISHED).named("corradini", reference=_REFERENCE),
        shelf="local field",
        trusted={"rs": [0, 10]},
    )
]
