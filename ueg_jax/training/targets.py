"""The rows of a training run: the reactions, the atoms' total energies, and ionization energies that are held."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ueg_jax._names import unknown
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Molecule, Reaction, molecules_in
from ueg_jax.numerics.precision import warn
from ueg_jax.training.basis import core_potential
from ueg_jax.training.settings import Settings

Kind = Literal["reaction", "atom", "ion"]


class Target(NamedTuple):
    reaction: Reaction
    kind: Kind
    sigma: float  # in hartree

    @property
    def is_trained(self) -> bool:
        return self.reaction.split == "train"

    def with_energy(self, energy: float) -> "Target":
        return self._replace(reaction=dataclasses.replace(self.reaction, energy=energy))


def molecules_of(targets: Iterable[Target]) -> list[Molecule]:
    return molecules_in(target.reaction for target in targets)


def _sigma(reaction: Reaction, error: float | Mapping[str, float]) -> float:
    if isinstance(error, Mapping):
        if reaction.group not in error:
            raise ValueError(f"error has no entry for the group {reaction.group!r} of {reaction.name}")
        error = error[reaction.group]
    return math.hypot(reaction.error, error * KCAL_PER_MOL)


def _anchored_atoms(molecules: list[Molecule], symbols: Sequence[str] | None) -> list[Molecule]:
    """Where one of `molecules` is such an atom in its ground state, it serves, so that it is computed once."""
    exact = w4.exact_atoms()
    if symbols is None:
        present = {symbol for molecule in molecules for symbol in molecule.symbols}
        symbols = [symbol for symbol in exact if symbol in present]
    own = {(m.symbols, m.charge, m.unpaired): m for m in molecules}
    atoms = []
    for symbol in dict.fromkeys(symbols):
        if symbol not in exact:
            raise ValueError(f"atoms: {unknown('atom with an exact energy', symbol, exact)}")
        atom = Molecule.atom(symbol)
        atoms.append(own.get((atom.symbols, 0, atom.unpaired), dataclasses.replace(atom, name=f"{symbol} atom")))
    return atoms


def small_species(targets: Sequence[Target], settings: Settings) -> list[Molecule]:
    """The anchored atoms, and the small neutral molecules of the training reactions."""
    trained = molecules_of(target for target in targets if target.is_trained and target.kind == "reaction")
    neutral = [molecule for molecule in trained if len(molecule.symbols) > 1 and not molecule.charge]
    return _anchored_atoms(trained, settings.atoms) + [x for x in neutral if x.electrons <= settings.small]


def targets_of(reactions: Sequence[Reaction], settings: Settings) -> list[Target]:
    """The energies of the ions' rows are 0 until the baseline has been run."""
    targets = [Target(reaction, "reaction", _sigma(reaction, settings.error)) for reaction in reactions]
    trained = molecules_of(target for target in targets if target.is_trained)
    if not trained:
        raise ValueError("no reaction is in the split 'train'")
    if settings.atom_error is not None:
        exact, atoms = w4.exact_atoms(), _anchored_atoms(trained, settings.atoms)
        coreless = [x for x in atoms if core_potential(x.symbols[0], settings.method.basis, settings.method.ecp)]
        if coreless:
            symbols = ", ".join(atom.symbols[0] for atom in coreless)
            warn(f"atom_error does not hold the total energy of {symbols}, whose core is left to a potential")
        for atom in (atom for atom in atoms if atom not in coreless):
            total = Reaction(f"total energy of {atom.symbols[0]}", ((1.0, atom),), exact[atom.symbols[0]])
            targets.append(Target(total, "atom", settings.atom_error * atom.electrons * KCAL_PER_MOL))
    if settings.ion_error is not None:
        for molecule in (x for x in small_species(targets, settings) if x.electrons > 1):
            ionization = Reaction(f"ionization of {molecule.name}", ((-1.0, molecule), (1.0, molecule.cation())), 0.0)
            targets.append(Target(ionization, "ion", settings.ion_error * KCAL_PER_MOL))
    return targets


def stoichiometry(targets: Sequence[Target], molecules: Sequence[Molecule]) -> NDArray[np.float64]:
    """The matrix that takes the molecules' energies to the targets'."""
    columns = {molecule.name: i for i, molecule in enumerate(molecules)}
    matrix = np.zeros((len(targets), len(molecules)))
    for row, target in zip(matrix, targets, strict=True):
        for coefficient, molecule in target.reaction.terms:
            row[columns[molecule.name]] += coefficient
    return matrix


def folds_of(targets: Sequence[Target], folds: int) -> NDArray[np.int_]:
    """Each row's fold, or −1 for a row that is always kept.

    Formulas are dealt out in order of size, so isomers stay together. An ion goes with its molecule.
    """

    def formula(target: Target) -> tuple[int, list[tuple[str, int]]]:
        largest = max(target.reaction.molecules, key=lambda molecule: (len(molecule.symbols), molecule.electrons))
        return largest.electrons, sorted(collections.Counter(largest.symbols).items())

    formulas = sorted(formula(target) for target in targets if target.kind == "reaction")
    fold = {key: i % folds for i, key in enumerate(dict.fromkeys(map(repr, formulas)))}
    if len(fold) < folds:
        raise ValueError(f"{folds} folds need as many formulas, and the training reactions have {len(fold)}")
    return np.array([-1 if target.kind == "atom" else fold.get(repr(formula(target)), -1) for target in targets])
