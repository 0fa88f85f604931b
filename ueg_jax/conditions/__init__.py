"""Which exact conditions a functional satisfies, and which limits it really has."""

import dataclasses

import jax

from ueg_jax.conditions.report import CONDITIONS, RS, ZETAS, ConditionReport, Failure, Span, in_words
from ueg_jax.conditions.semilocal import check_semilocal
from ueg_jax.conditions.uniform import coefficients_of, failures_of, negative_compressibility, susceptibility_poles
from ueg_jax.functionals.base import as_functional
from ueg_jax.model import Model
from ueg_jax.numerics.precision import unshared

__all__ = [
    "CONDITIONS",
    "RS",
    "ZETAS",
    "ConditionReport",
    "Failure",
    "Span",
    "check_conditions",
    "check_inequalities",
    "in_words",
    "negative_compressibility",
    "susceptibility_poles",
]


def check_inequalities(model: Model) -> ConditionReport:
    """`check_conditions` without the coefficients.

    >>> import ueg_jax as ueg
    >>> check_inequalities(ueg.functional("dpi_qmc")).passed
    True
    """
    model = as_functional(model)
    in_the_gas = [failure for condition in CONDITIONS for failure in failures_of(model, condition)]
    elsewhere, verdicts = check_semilocal(model)
    return ConditionReport((*in_the_gas, *elsewhere), {}, susceptibility_poles(model), verdicts)


def check_conditions(model: Model) -> ConditionReport:
    """Test any functional for 1e-3 ≤ rs ≤ 1e4 at six values of ζ, and extract its limits numerically, in float64.

    A semilocal functional is tested in its uniform gas, and then for s up to 1000 and α up to 10000.

    >>> import ueg_jax as ueg
    >>> check_conditions(ueg.functional("gell_mann_brueckner")).where("kinetic bound")
    'fails for rs > 1.722 at ζ = 0, and at other ζ'
    >>> check_conditions(ueg.functional("dpi")).where("susceptibility")
    'fails for 75 < rs < 204.3; χ has poles at rs = 75 and 204.3'
    """
    model = unshared(as_functional(model))
    with jax.enable_x64(True):
        coefficients = {zeta: coefficients_of(model, zeta) for zeta in (0.0, 1.0)}
    return dataclasses.replace(check_inequalities(model), coefficients=coefficients)
