"""Reactions as arrays, for a training loop of one's own with every SCF inside the step."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ueg_jax import kohn_sham, storage
from ueg_jax._devices import current_device
from ueg_jax._files import PathLike
from ueg_jax.model import Model
from ueg_jax.molecules.molecule import KCAL_PER_MOL, Reaction, molecules_in
from ueg_jax.scf.basis import without_advice
from ueg_jax.scf.calculation import Method
from ueg_jax.scf.feasibility import check_molecules
from ueg_jax.scf.single_point import system_of


class Solved(NamedTuple):
    """The arrays have an entry for each reaction that was asked for."""

    energies: Array
    """In hartree."""
    errors: Array
    """The energies less the references, in kcal/mol."""
    converged: Array
    """Whether all the molecules of a reaction have converged. If not, the derivatives of its energy are NaN."""
    starts: kohn_sham.Result
    """The latest result of every molecule of the batch, for the next call."""


class ReactionBatch(eqx.Module):
    """The molecules of some reactions as one batch of systems, with their stoichiometry. It is a pytree.

    >>> import jax
    >>> from ueg_jax.training import Method, w4_17
    >>> reactions = [reaction for reaction in w4_17() if reaction.name in ("h2", "hf")]
    >>> batch = ReactionBatch.of(reactions, "pbe", Method("6-31g", grid=0))
    >>> print(batch.names, batch.solve("pbe").converged)
    ('h2', 'hf') [ True  True]
    """

    systems: kohn_sham.System
    members: Array
    """(reactions, terms): the place of each term's molecule in `systems`."""
    coefficients: Array
    """(reactions, terms), with zeros where a reaction has fewer terms."""
    references: Array
    """The reactions' energies in hartree."""
    names: tuple[str, ...] = eqx.field(static=True)
    molecules: tuple[str, ...] = eqx.field(static=True)
    """The name of each member of `systems`."""

    @classmethod
    @without_advice()
    def of(
        cls, reactions: Sequence[Reaction], model: Model | PathLike, method: Method | None = None
    ) -> "ReactionBatch":
        """Build the systems for a model, with the basis, core potentials and grid of `method`."""
        if not reactions:
            raise ValueError("a batch needs at least one reaction")
        molecules, model, method = molecules_in(reactions), storage.functional(model), method or Method()
        check_molecules(molecules, method)
        systems = kohn_sham.stack(system_of(molecule, model, method) for molecule in molecules)
        width = max(len(reaction.terms) for reaction in reactions)
        terms = [[*x.terms, *[(0.0, x.molecules[0])] * (width - len(x.terms))] for x in reactions]
        members = [[molecules.index(molecule) for _, molecule in row] for row in terms]
        coefficients = [[float(coefficient) for coefficient, _ in row] for row in terms]
        references, names = jnp.array([x.energy for x in reactions], float), tuple(x.name for x in reactions)
        return cls(
            systems, jnp.array(members), jnp.array(coefficients), references, names, tuple(x.name for x in molecules)
        )

    def solve(
        self, model: Model | PathLike, starts: kohn_sham.Result | None = None, rows: Any = None, **options: Any
    ) -> Solved:
        """Converge the molecules of some reactions. It works under `jit` and `grad`.

        Args:
            model: any functional that the systems were built for.
            starts: those of an earlier call. By default every molecule is solved, from PySCF's first guess.
            rows: the indices of the reactions, for a minibatch; by default all. One that is out of range gives NaN.
            options: for `kohn_sham.solve`, such as `tolerance`.
        """
        rows = jnp.arange(len(self.names)) if rows is None else jnp.asarray(rows)
        if rows.ndim != 1 or not rows.size or not jnp.issubdtype(rows.dtype, jnp.integer):
            raise ValueError(f"rows must be a vector of indices, not {rows.dtype} with the shape {rows.shape}")
        model, members, chosen = storage.functional(model), self.members[rows], jnp.arange(len(self.molecules))
        if starts is not None and members.size < len(chosen):
            chosen = jnp.unique(members, size=members.size, fill_value=members.min())

        def solve(index: Array) -> kohn_sham.Result:
            system, start = jax.tree.map(lambda x: x[index], (self.systems, starts))
            return kohn_sham.solve(model, system, start, **options)

        # Side by side, each molecule takes as long as the slowest. That pays only on an accelerator.
        results = jax.lax.map(solve, chosen) if current_device().platform == "cpu" else jax.vmap(solve)(chosen)
        places = jnp.argmax(members[..., None] == chosen[None, None], axis=-1)
        references = self.references.at[rows].get(mode="fill", fill_value=np.nan)
        energies = jnp.sum(self.coefficients[rows] * results.energy[places], axis=1) + 0 * references
        latest = jax.lax.stop_gradient(results)
        if starts is not None:  # a result that is not finite would spoil every later start
            is_finite = jnp.isfinite(latest.energy + latest.gradient)
            targets = jnp.where(is_finite, chosen, len(self.molecules))
            latest = jax.tree.map(lambda old, new: old.at[targets].set(new, mode="drop"), starts, latest)
        return Solved(energies, (energies - references) / KCAL_PER_MOL, results.converged[places].all(axis=1), latest)
