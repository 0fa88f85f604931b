"""The rows of a training run: the reactions, the atoms' total energies, and restrained ionization energies."""

import collections
import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ueg_jax._warnings import warn
from ueg_jax.fitting.schema import check_known
from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Molecule, Reaction, molecules_in
from ueg_jax.scf.basis import core_potential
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


def _entry(errors: float | Mapping[str, float], key: str, lack: str) -> float:
    if not isinstance(errors, Mapping):
        return errors
    if key not in errors and "default" not in errors:
        raise ValueError(f"{lack}, and no default")
    return errors[key if key in errors else "default"]


def _sigma(reaction: Reaction, error: float | Mapping[str, float]) -> float:
    size = _entry(error, reaction.group, f"error has no entry for the group {reaction.group!r} of {reaction.name}")
    return math.hypot(reaction.error, size * KCAL_PER_MOL / (reaction.weight or 1.0))


def _anchored_atoms(molecules: list[Molecule], symbols: Sequence[str] | None) -> list[Molecule]:
    """Where one of `molecules` is such an atom in its ground state, it serves, so that it is computed once."""
    exact = w4.exact_atoms()
    if symbols is None:
        present = {symbol for molecule in molecules for symbol in molecule.symbols}
        symbols = [symbol for symbol in exact if symbol in present]
    own = {(m.symbols, m.charge, m.unpaired): m for m in molecules}
    atoms = []
    check_known("atoms", "atom with an exact energy", symbols, exact)
    for symbol in dict.fromkeys(symbols):
        atom = Molecule.atom(symbol)
        atoms.append(own.get((atom.symbols, 0, atom.unpaired), dataclasses.replace(atom, name=f"{symbol} atom")))
    return atoms


def small_species(targets: Sequence[Target], settings: Settings) -> list[Molecule]:
    """The anchored atoms, and the small neutral molecules of the training reactions or those that `held` names."""
    trained = molecules_of(target for target in targets if target.is_trained and target.kind == "reaction")
    atoms, by_name = _anchored_atoms(trained, settings.atoms), {molecule.name: molecule for molecule in trained}
    if settings.held is None:
        return atoms + [x for x in trained if len(x.symbols) > 1 and not x.charge and x.electrons <= settings.small]
    check_known("held", "molecule of the training reactions", settings.held, by_name)
    return list(dict.fromkeys([*atoms, *(by_name[name] for name in settings.held)]))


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
            warn(f"atom_error does not constrain the total energy of {symbols}, whose core is left to a potential")
        for atom in atoms:
            if atom in coreless:
                continue
            (symbol,) = atom.symbols
            total = Reaction(f"total energy of {symbol}", ((1.0, atom),), exact[symbol])
            error = _entry(settings.atom_error, symbol, f"atom_error has no entry for {symbol}")
            targets.append(Target(total, "atom", error * atom.electrons * KCAL_PER_MOL))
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


def _formula(reaction: Reaction) -> tuple[int, tuple[tuple[str, int], ...]]:
    """The formula of a reaction's largest molecule, in a form that sorts by size."""
    largest = max(reaction.molecules, key=lambda molecule: (len(molecule.symbols), molecule.electrons))
    return largest.electrons, tuple(sorted(collections.Counter(largest.symbols).items()))


def folds_of(targets: Sequence[Target], folds: int) -> NDArray[np.int_]:
    """Each row's fold, or −1 for a row that is always kept.

    Formulas are dealt out in order of size, so isomers stay together. An ion goes with its molecule.
    """
    formulas = sorted({_formula(target.reaction) for target in targets if target.kind == "reaction"})
    fold = {formula: i % folds for i, formula in enumerate(formulas)}
    if len(fold) < folds:
        raise ValueError(f"{folds} folds need as many formulas, and the training reactions have {len(fold)}")
    return np.array([-1 if target.kind == "atom" else fold.get(_formula(target.reaction), -1) for target in targets])


def with_validation(reactions: Sequence[Reaction], share: float) -> list[Reaction]:
    """Move this share of the training formulas to the split "validation", in the groups that have no such split.

    They are evenly spaced in size, and isomers stay together.
    """
    if not 0 < share < 1:
        raise ValueError(f"validation must lie between 0 and 1, not {share}")
    served = {reaction.group for reaction in reactions if reaction.split == "validation"}
    candidates = {x: _formula(x) for x in reactions if x.split == "train" and x.group not in served}
    formulas = sorted(set(candidates.values()))
    moved = {x for i, x in enumerate(formulas) if int((i + 1) * share + 0.5) > int(i * share + 0.5)}
    if not (moved or served):
        raise ValueError(f"validation = {share} takes none of the {len(formulas)} formulas of the training reactions")
    return [dataclasses.replace(x, split="validation") if candidates.get(x) in moved else x for x in reactions]
