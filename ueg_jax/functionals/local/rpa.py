"""The energy of the RPA's hole, as a functional."""

from ueg_jax.catalogue import Entry
from ueg_jax.functionals.base import as_functional
from ueg_jax.holes import rpa

_REFERENCE = "the random-phase approximation, integrated numerically"
ENTRIES = [Entry(as_functional(rpa.ENTRIES[0].model).named("rpa", reference=_REFERENCE))]
