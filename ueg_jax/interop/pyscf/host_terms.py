"""The terms that PySCF computes, at a fixed density, as functions of a model's parameters.

Such a term is linear in its weight. In its own parameters, such as ω, it is linearized, with derivatives from
finite differences: `features(model) @ tangent(...)` has its value and gradient where the tangent was taken.
"""

import copy
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax.functionals.base import Functional, Term
from ueg_jax.functionals.dispersion import D3BJ
from ueg_jax.interop.host import Grid
from ueg_jax.interop.pyscf.d3 import Nuclei
from ueg_jax.interop.pyscf.xc_code import XCCode

_STEP = 3e-4  # of a parameter's size


def energy_of(form: Functional, mf: Any, dm: Any) -> float:
    """The energy of one term at a density matrix, as `mf` would compute it. It is 0 if `mf` has turned the term off."""
    own = vars(mf).get("_scf", mf).copy()
    if isinstance(form, D3BJ):
        return 0.0 if own.disp == 0 else float(Nuclei(own.mol).derivative([Term(1.0, form)], 0))
    vars(own).update(xc=XCCode(form), nlc=own.nlc and "", scf_summary={})
    if (fitting := vars(own).get("with_df")) is not None:  # which keeps the integrals of every ω that it has seen
        own.with_df = copy.copy(fitting)
        own.with_df._rsh_df = dict(getattr(fitting, "_rsh_df", {}))
    own._opt = copy.copy(own._opt)
    return float(np.real(own.get_veff(own.mol, dm).exc))


def features(terms: Sequence[Term]) -> Array:
    """A vector with each term's weight, followed by that weight times each of the term's parameters."""
    return jnp.array([term.weight * x for term in terms for x in (1.0, *jax.tree.leaves(term.form))])


def tangent(forms: Sequence[Functional], energy: Callable[[Functional], float], fixed: Collection[str] = ()) -> Grid:
    """The coefficient of each of the `features`. The derivatives in the parameters named in `fixed` are left at 0."""

    def slope(form: Functional, key: str, value: float) -> float:
        step = _STEP * max(abs(value), 0.01)
        above, below = (energy(form.replace(**{key: value + x})) for x in (step, -step))
        return (above - below) / (2 * step)

    row: list[float] = []
    for form in forms:
        values = {key: float(x) for key, x in form.parameters().items()}
        slopes = [0.0 if key in fixed else slope(form, key, value) for key, value in values.items()]
        row += [energy(form) - np.dot(slopes, list(values.values())), *slopes]
    return np.array(row)
