"""What scoring and training give."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ueg_jax.fitting.selection import Vector
from ueg_jax.molecules import gmtkn55
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Molecule, Reaction
from ueg_jax.scf.calculation import Solution
from ueg_jax.training.targets import Kind

Rows = list[dict[str, Any]]

SUMMARY_KEYS = ("split", "group", "rows", "unconverged")
SCORE = "weighted score"
WTMAD2 = "WTMAD-2"
_GROUPS = {"atom": "total energies of atoms", "ion": "ionization energies, from the baseline's"}


class Pass(NamedTuple):
    """One self-consistent pass over the molecules."""

    name: str
    cycles: dict[str, int]
    unconverged: list[str]
    seconds: float
    """The processor time, also for results that came from the cache."""


class Species(NamedTuple):
    """The state of one molecule with one functional. Energies are in hartree."""

    molecule: Molecule
    energy: float
    shift: float
    """What the larger basis adds to `energy` in the reactions."""
    spin_square: float
    gap: float | None
    converged: bool
    cycles: int

    @classmethod
    def of(cls, molecule: Molecule, solution: Solution, shifts: Mapping[str, float]) -> "Species":
        gap, shift = None if math.isnan(solution.gap) else solution.gap, shifts.get(molecule.name, 0.0)
        return cls(molecule, solution.energy, shift, solution.spin_square, gap, solution.converged, solution.cycles)


@dataclasses.dataclass(frozen=True)
class Scores:
    """How some functionals do on some reactions.

    >>> from ueg_jax.training import Method, score, w4_17
    >>> scores = score("pbe", [reaction for reaction in w4_17() if reaction.name == "h2"], Method("6-31g", grid=1))
    >>> print(f"{scores.summary()[0]['pbe']:.1f} kcal/mol", scores.unconverged)
    4.7 kcal/mol []
    """

    reactions: list[Reaction] = dataclasses.field(repr=False)
    errors: dict[str, list[float | None]] = dataclasses.field(repr=False)
    """For each functional, each reaction's calculated less reference energy in kcal/mol; None where an SCF failed."""
    species: dict[str, list[Species]] = dataclasses.field(repr=False)
    """The molecules of each functional. Errors with no entry here, as cross-validated ones, are not self-consistent."""
    passes: list[Pass] = dataclasses.field(repr=False)

    def __repr__(self) -> str:
        return f"Scores({', '.join(self.errors)} on {len(self.reactions)} reactions)"

    @property
    def unconverged(self) -> list[str]:
        """The molecules whose SCF failed in any pass."""
        return list(dict.fromkeys(name for one in self.passes for name in one.unconverged))

    def summary(self) -> Rows:
        """Mean absolute errors in kcal/mol for each split and group, over the rows on which all SCFs converged.

        A split whose reactions have weights ends with the group "weighted score".
        """
        rows = []
        for split, members in self._by_split().items():
            groups: dict[str, dict[int, float]] = {}
            for i, reaction in members.items():
                groups.setdefault(reaction.group or "reactions", {})[i] = 1.0
            rows += [self._mean(split, group, weights) for group, weights in groups.items()]
            if weights := {i: x.weight for i, x in members.items() if x.weight is not None}:
                rows.append(self._mean(split, SCORE, weights))
        return rows

    def wtmad2(self) -> Rows:
        """GMTKN55's WTMAD-2 in kcal/mol, for each of its five categories and in all, in rows like those of `summary`.

        It is taken in each split over the groups that are named as GMTKN55's subsets, and over the rows on which all
        SCFs converged. Without such groups there are no rows.
        """
        rows = []
        for split, members in self._by_split().items():
            if not (weights := gmtkn55.weights(self._converged(members))):
                continue
            failed = {i: 0.0 for i, x in members.items() if gmtkn55.subset_of(x) and i not in weights}
            for category, subsets in gmtkn55.CATEGORIES.items():
                if own := {i: x for i, x in (weights | failed).items() if gmtkn55.subset_of(members[i]) in subsets}:
                    rows.append(self._mean(split, f"{WTMAD2}, {category}", own))
            rows.append(self._mean(split, WTMAD2, weights | failed))
        return rows

    def wtmad2_warnings(self) -> list[str]:
        """A warning for each split whose WTMAD-2 is not that of the whole of GMTKN55."""
        causes = {split: gmtkn55.shortfall(self._converged(x).values()) for split, x in self._by_split().items()}
        return [
            f"the {WTMAD2} of the split {split} cannot be compared with published values: {cause}"
            for split, cause in causes.items()
            if cause
        ]

    def _by_split(self) -> dict[str, dict[int, Reaction]]:
        """The reactions of each split by their indices, with the split "train" first."""
        splits = sorted(dict.fromkeys(x.split for x in self.reactions), key=lambda split: split != "train")
        return {split: {i: x for i, x in enumerate(self.reactions) if x.split == split} for split in splits}

    def _converged(self, by_index: Mapping[int, Any]) -> dict[int, Any]:
        """The entries of those reactions on which all SCFs converged."""
        return {i: x for i, x in by_index.items() if all(self.errors[label][i] is not None for label in self.species)}

    def _mean(self, split: str, group: str, weights: Mapping[int, float]) -> dict[str, Any]:
        counted = self._converged(weights)
        row: dict[str, Any] = dict(
            zip(SUMMARY_KEYS, (split, group, len(counted), len(weights) - len(counted)), strict=True)
        )
        for label, errors in self.errors.items():
            known = [weights[i] * abs(error) for i in counted if (error := errors[i]) is not None]
            row[label] = float(np.mean(known)) if known else None
        return row

    def by_reaction(self) -> Rows:
        """Every reaction with its errors, in kcal/mol."""
        return [
            {"name": x.name, "split": x.split, "group": x.group, "reference (kcal/mol)": x.energy / KCAL_PER_MOL}
            | {f"{label}_error": errors[i] for label, errors in self.errors.items()}
            for i, x in enumerate(self.reactions)
        ]

    def by_species(self) -> Rows:
        """Every molecule with each functional. A pure spin state has ⟨S²⟩ = S(S + 1)."""
        return [
            {
                "name": x.molecule.name,
                "functional": label,
                "charge": x.molecule.charge,
                "unpaired": x.molecule.unpaired,
                "total energy (Ha)": x.energy,
                "basis shift (Ha)": x.shift,
                "S2": x.spin_square,
                "gap (Ha)": x.gap,
                "converged": x.converged,
                "cycles": x.cycles,
            }
            for label, species in self.species.items()
            for x in species
        ]


class Outcome(NamedTuple):
    """One row with its errors in kcal/mol. An error is None where an SCF did not converge, or it was not asked for."""

    reaction: Reaction
    kind: Kind
    baseline: float | None
    trained: float | None
    """The self-consistent error of the trained model."""
    cross_validated: float | None
    """The error at the baseline's densities, from a fit without this row's fold."""


class PropertyOutcome(NamedTuple):
    """The self-consistent errors of a dipole or a density, in its unit. None where an SCF did not converge."""

    name: str
    kind: str
    baseline: float
    trained: float | None


@dataclasses.dataclass(frozen=True)
class TrainResult:
    """The trained model, and how it and the baseline do self-consistently, both from PySCF's first guess.

    >>> import ueg_jax as ueg
    >>> from ueg_jax.training import Method, Settings, train, w4_17
    >>> hydrogen = [reaction for reaction in w4_17() if reaction.name == "h2"]
    >>> settings = Settings(Method("6-31g", grid=0), baseline="pbe", free=["beta"], atom_error=None, ridge=0)
    >>> result = train(ueg.functional("pbe"), hydrogen, settings)
    >>> print(result.model.name, f"{abs(result.outcomes[0].trained):.1f} kcal/mol")
    pbe_trained 0.0 kcal/mol
    """

    model: Any
    baseline: str
    outcomes: list[Outcome] = dataclasses.field(repr=False)
    passes: list[Pass] = dataclasses.field(repr=False)
    losses: list[Vector] = dataclasses.field(repr=False)
    """The losses of each round, step by step."""
    species: dict[str, list[Species]] | None = dataclasses.field(default=None, repr=False)
    cautions: tuple[str, ...] = ()
    """Why the fit may not be what was wanted."""
    properties: tuple[PropertyOutcome, ...] = ()
    validation_losses: tuple[Vector, ...] = dataclasses.field(default=(), repr=False)
    """With `patience`, the validation losses of each round, epoch by epoch."""

    @property
    def scores(self) -> Scores:
        """The errors as `score` gives them, labelled "baseline", "trained" and, with folds, "cross_validated"."""
        reactions = [
            dataclasses.replace(x.reaction, group=_GROUPS.get(x.kind, x.reaction.group)) for x in self.outcomes
        ]
        errors = {key: [getattr(x, key) for x in self.outcomes] for key in ("baseline", "trained", "cross_validated")}
        if not any(error is not None for error in errors["cross_validated"]):
            del errors["cross_validated"]
        return Scores(reactions, errors, self.species or {"baseline": [], "trained": []}, self.passes)

    @property
    def unconverged(self) -> list[str]:
        """The molecules whose SCF failed in any pass."""
        return self.scores.unconverged

    def summary(self) -> Rows:
        """Mean absolute errors in kcal/mol for each split and group, over the rows on which both SCFs converged."""
        return self.scores.summary()
