"""The local field factors that have names. As published, they stand on PW92."""

from ueg_jax.functionals.registry import FUNCTIONALS
from ueg_jax.response.base import LocalField
from ueg_jax.response.corradini import Corradini
from ueg_jax.response.kaplan_kukkonen import KaplanKukkonen

LOCAL_FIELDS: dict[str, LocalField] = {
    name: form(FUNCTIONALS["pw92"]).named(name, reference=reference)
    for name, form, reference in [
        ("kaplan_kukkonen", KaplanKukkonen, "Kaplan and Kukkonen, Phys. Rev. B 107, L201120 (2023)"),
        ("corradini", Corradini, "Corradini, Del Sole, Onida and Palummo, Phys. Rev. B 57, 14569 (1998)"),
    ]
}


def local_field_names() -> list[str]:
    """The names that `local_field` knows."""
    return list(LOCAL_FIELDS)
