"""The self-consistent errors of functionals on reactions, with no training."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor

import jax

from ueg_jax import storage
from ueg_jax._devices import Device, on_device
from ueg_jax._files import PathLike
from ueg_jax._names import Unknown
from ueg_jax.model import Model
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import Reaction, molecules_in
from ueg_jax.numerics.precision import unshared
from ueg_jax.scf.calculation import Method
from ueg_jax.scf.feasibility import lies_on_grid
from ueg_jax.training.results import SUMMARY_KEYS, Scores, Species
from ueg_jax.training.runner import Progress, ScfRunner, check_references
from ueg_jax.training.settings import Settings

Given = Model | PathLike

SMALL_TEST = 18
"""With no reactions named, those of W4-17's split "test" with at most so many electrons are scored."""


def _functional(given: Given, baseline: str | None) -> Model | str:
    """A model of ours, or else the name of one of PySCF's. The baseline's name means it, to share its SCFs."""
    if isinstance(given, str) and given.lower() == str(baseline).lower():
        return given
    try:
        return unshared(storage.functional(given))
    except Unknown:
        with contextlib.suppress(Unknown):
            lies_on_grid(str(given))
            return str(given)
        raise


def _labelled(models: Given | Iterable[Given] | Mapping[str, Given]) -> dict[str, Given]:
    """The models, each under a label that no other column of the summary has."""
    if isinstance(models, (Model, str, os.PathLike)):
        models = [models]
    if isinstance(models, Mapping):
        pairs = list(models.items())
    else:
        pairs = [(model.label if isinstance(model, Model) else str(model), model) for model in models]
    labelled: dict[str, Given] = {}
    for label, model in pairs:
        spellings = itertools.chain([label], (f"{label} ({count})" for count in itertools.count(2)))
        labelled[next(x for x in spellings if x not in (*labelled, *SUMMARY_KEYS))] = model
    return labelled


def score(
    models: Given | Iterable[Given] | Mapping[str, Given],
    reactions: Sequence[Reaction] | None = None,
    settings: Settings | Method | None = None,
    *,
    cache: PathLike | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    device: Device | None = None,
) -> Scores:
    """Converge the molecules of some reactions with each functional, and compare with the references.

    Args:
        models: functionals, names or paths, or a mapping from labels to those. A name that we lack is taken as PySCF's.
        reactions: all are scored, whatever their split. By default the small molecules of W4-17's split "test".
        settings: a `Method`, or `Settings`, of which `method`, `larger_basis`, `shifted` and `baseline` count.
        cache: as in `train`, whose SCFs it shares; so are `executor`, `progress` and `device`.

    >>> from ueg_jax.training import Method, w4_17
    >>> hydrogen = [reaction for reaction in w4_17() if reaction.name == "h2"]
    >>> scores = score(["pw92", "pbe"], hydrogen, Method("6-31g", grid=1))
    >>> print(*(f"{label} {errors[0]:+.1f}" for label, errors in scores.errors.items()))
    pw92 +3.7 pbe -4.7
    """
    settings = Settings(settings) if isinstance(settings, Method) else settings or Settings()
    if reactions is None:
        reactions = [x for x in w4.w4_17() if x.split == "test" and x.molecules[0].electrons <= SMALL_TEST]
    functionals = {label: _functional(model, settings.baseline) for label, model in _labelled(models).items()}
    if not (functionals and reactions):
        raise ValueError("scoring needs at least one functional and one reaction")
    runner, molecules = ScfRunner(settings, cache, executor, progress), molecules_in(reactions)
    exempt = runner.exempt(reactions)
    shifted = molecules_in(x for x in reactions if x not in exempt)
    runner.check(molecules, shifted, for_hybrid=not all(map(lies_on_grid, functionals.values())))
    errors, species = {}, {}
    with jax.enable_x64(True), on_device(device):
        shared = None if settings.baseline is None else runner.shifts("baseline", settings.baseline, shifted)
        for label, functional in functionals.items():
            solutions = runner.converge(label, functional, molecules, grids=False)
            shifts = (shared or runner.shifts(label, functional, shifted, solutions))._replace(exempt=exempt)
            errors[label] = [shifts.error(reaction, solutions) for reaction in reactions]
            species[label] = [Species.of(x, solutions[x.name], shifts.by_name) for x in molecules]
    by_reaction = zip(*errors.values(), strict=True)
    closest = [min((x for x in row if x is not None), key=abs, default=None) for row in by_reaction]
    check_references("every functional" if len(errors) > 1 else label, zip(reactions, closest, strict=True))
    return Scores(list(reactions), errors, species, runner.passes)
