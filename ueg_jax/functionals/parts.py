"""Any functional taken apart into exchange and correlation, as hybrids, networks and exact conditions need it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ueg_jax import gas
from ueg_jax.functionals.base import Correlation, Functional, Term, as_functional, energy, is_local, joined, terms_of
from ueg_jax.functionals.base import Scaled as Scaled  # pickles name it here
from ueg_jax.functionals.local.slater import SLATER
from ueg_jax.functionals.variables import Reduced
from ueg_jax.gas import Spin
from ueg_jax.model import Model, on_domain
from ueg_jax.numerics.precision import floats


class Parts(NamedTuple):
    """Two functionals that add up to a model; None for a part that the model lacks."""

    exchange: Functional | None
    correlation: Functional | None


def _separated(term: Term) -> list[Term]:
    if term.form.kind != "both":
        return [term]
    if not (is_local(term.form) and term.form.on_grid):
        raise ValueError(
            f"{term.form.label} contains exchange and correlation in one formula, so they cannot be taken apart; "
            "write a class for each, and add the two"
        )
    return [term._replace(form=SLATER), term._replace(form=Correlation(term.form, name=f"{term.form.label}_c"))]


def parts(model: Model) -> Parts:
    """The exchange and the correlation of a model. Of a local form that contains both, the exchange is Slater's.

    >>> import ueg_jax as ueg
    >>> [part.name for part in parts(ueg.functional("pbe"))]
    ['pbe_x', 'pbe_c']
    """
    model = as_functional(model)
    if model.kind != "both":
        return Parts(model, None) if model.kind == "exchange" else Parts(None, model)
    terms = [piece for term in terms_of(model) for piece in _separated(term)]
    return Parts(*(joined(term for term in terms if term.form.kind == kind) for kind in Parts._fields))


def _enhancement(model: Functional, s: Array, alpha: Array, rs: Array, spin: Spin) -> Array:
    s, alpha, rs, *shares = jnp.broadcast_arrays(s, alpha, rs, *spin)
    spin = Spin(*shares)
    unit = gas.exchange_energy(rs, Spin.constant(0.0, rs))
    return energy(model, rs, spin, Reduced.along(s**2, alpha, spin)) / unit


def enhancement_factor(
    model: Model, s: ArrayLike, alpha: ArrayLike = 1.0, rs: ArrayLike = 1.0, zeta: ArrayLike = 0.0
) -> Array:
    """The model's energy over the exchange energy of the unpolarized gas at that density: F_x, F_c or F_xc.

    ζ is taken as constant in space, with the same α for both spins. Arguments broadcast; negative s or α gives NaN.

    >>> import ueg_jax as ueg
    >>> print(f"{enhancement_factor(ueg.functional('pbe_x'), 1e6):.3f}")
    1.804
    """
    return on_domain(_enhancement, as_functional(model), *floats(rs, zeta, s, alpha))
