"""The first stage of training: what will be fitted to what, checked before any SCF is run."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ueg_jax._devices import on_cpu
from ueg_jax._memory import check_arrays
from ueg_jax.data import Dataset
from ueg_jax.fitting.gas_source import check_size
from ueg_jax.fitting.marquardt import LEVENBERG_MARQUARDT
from ueg_jax.fitting.problem import Variables
from ueg_jax.fitting.scores import check_temperatures
from ueg_jax.fitting.selection import Selection, Vector
from ueg_jax.functionals.base import Term, long_range_forms
from ueg_jax.functionals.hybrid import ranged_terms
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import SPLITS, Molecule, Reaction
from ueg_jax.numerics.precision import cast
from ueg_jax.scf.feasibility import lies_on_grid
from ueg_jax.training.properties import Property, check_properties
from ueg_jax.training.runner import ScfRunner
from ueg_jax.training.settings import Settings
from ueg_jax.training.targets import Target, folds_of, molecules_of, small_species, targets_of

_JACOBIANS = (
    12  # arrays of the Jacobian's size that a step keeps, with its singular vectors and the molecules' gradients
)


Penalty = Callable[[Any], Any]
Callback = Callable[[int, dict[str, float], Any], Any]


class Plan(NamedTuple):
    """The checked inputs of a run."""

    model: Model
    settings: Settings
    variables: Variables
    optimizer: Any
    gas: Dataset | None
    properties: Sequence[Property]
    targets: list[Target]
    """The reference energies of the ions' rows are 0 here, since they come from the baseline."""
    folds: Any
    """The fold of each training row, or None without a cross-validation."""
    restrained: list[Molecule]
    """The atoms and small molecules that `grid_error` and `stretch_error` apply to."""
    shifted: list[Molecule]
    """The molecules that get a basis shift."""
    unshifted: frozenset[Reaction]
    """The reactions that get none."""
    penalty: Penalty | None
    callback: Callback | None


def check_parameters(parameters: int, rows: int) -> None:
    """Raise ValueError for a fit whose Jacobian does not fit in memory."""
    what, advice = f"training {parameters:,} parameters", "make the network smaller, or free fewer of them"
    check_arrays(what, parameters * (8 * _JACOBIANS * (rows + 10) + 400), advice)


def _check_splits(targets: Sequence[Target], settings: Settings, optimizer: Any) -> None:
    splits = {target.reaction.split for target in targets}
    if settings.patience and "validation" not in splits:
        raise ValueError('patience needs reactions in the split "validation"; the recipe key validation makes some')
    if not splits.intersection(settings.scored or SPLITS):
        raise ValueError(f"scored: no reaction is in the split {' or '.join(settings.scored or SPLITS)}")
    if settings.batch and optimizer is LEVENBERG_MARQUARDT:
        raise ValueError('batch needs an optimizer such as "adam"; the Levenberg-Marquardt method takes all rows')


def _variables(model: Model, settings: Settings, rows: int) -> Variables:
    if settings.free is None:  # listing the entries of a vast network would fail first
        check_parameters(sum(map(np.size, model.parameters().values())), rows)
    variables = Variables.of(model, Selection.of(model, settings.free), True, centred=True)
    check_parameters(len(variables.origin), rows)
    return variables


def varying_parameters(variables: Variables, x: Vector, terms_of: Callable[[Model], list[Term]]) -> set[str]:
    """The names of those parameters of some of a model's terms whose derivative in the free variables is not 0."""

    def parameters(x: Any) -> list[dict[str, Any]]:
        return [cast(term.form.parameters(), float) for term in terms_of(variables.model_at(x))]

    if not any(parameters(x)):
        return set()
    with on_cpu():
        return {key for slopes in jax.jacrev(parameters)(jnp.asarray(x)) for key in slopes if np.any(slopes[key])}


def _long_range_terms(model: Model) -> list[Term]:
    return [Term(1.0, form) for form in long_range_forms(model) if "omega" in form.parameters()]


def _check_penalty(penalty: Penalty, variables: Variables) -> None:
    result = jax.eval_shape(lambda x: penalty(variables.model_at(x)), variables.origin)
    if getattr(result, "shape", None) != ():
        raise ValueError(f"penalty has to return one number, which is added to the loss, but it returned {result}")


def make_plan(
    model: Model,
    reactions: Sequence[Reaction],
    runner: ScfRunner,
    gas: Dataset | None = None,
    optimizer: Any = None,
    properties: Sequence[Property] = (),
    penalty: Penalty | None = None,
    callback: Callback | None = None,
) -> Plan:
    """Raises ValueError for anything that would stop the run later."""
    settings, optimizer = runner.settings.for_model(model), optimizer or LEVENBERG_MARQUARDT
    targets = targets_of(reactions, settings)
    trained = [target for target in targets if target.is_trained]
    folds = None if settings.folds is None else folds_of(trained, settings.folds)
    _check_splits(targets, settings, optimizer)

    restrained, unshifted = small_species(targets, settings), runner.exempt(reactions)
    shifted = molecules_of(x for x in targets if x.kind != "ion" and x.reaction not in unshifted)
    runner.check(molecules_of(targets), shifted, for_hybrid=not lies_on_grid(model))

    variables = _variables(model, settings, len(trained))
    if gas is not None:
        check_temperatures(model, gas)
        check_size(len(gas), len(variables.origin))
    check_properties(properties, settings.method)
    if properties and "omega" in varying_parameters(variables, variables.origin, ranged_terms):
        raise ValueError("with dipoles or densities as targets, omega has to stay fixed; leave it out of free")
    if "omega" in varying_parameters(variables, variables.origin, _long_range_terms):
        raise ValueError("the omega of the input lr_exx has to stay fixed in train; leave it out of free")
    if penalty is not None:
        # As a new object it is traced anew, so that it does not keep the values that it read in an earlier run.
        penalty = functools.partial(penalty)
        _check_penalty(penalty, variables)
    rows = targets, folds, restrained, shifted, unshifted
    return Plan(model, settings, variables, optimizer, gas, properties, *rows, penalty, callback)
