"""The static response of the unpolarized gas at any wave vector, from local field factors on any gas."""

from ueg_jax.catalogue import local_field_names
from ueg_jax.response.base import LocalField
from ueg_jax.response.corradini import Corradini
from ueg_jax.response.functions import density_response, local_field_factor, xc_kernel
from ueg_jax.response.kaplan_kukkonen import KaplanKukkonen

__all__ = [
    "Corradini",
    "KaplanKukkonen",
    "LocalField",
    "density_response",
    "local_field_factor",
    "local_field_names",
    "xc_kernel",
]
