"""Scoring and training functionals on molecules. It needs PySCF."""

import ueg_jax.interop.pyscf  # noqa: F401 (its error says what to install)
from ueg_jax.molecules.geometries import read_molecules
from ueg_jax.molecules.molecule import Molecule, Reaction
from ueg_jax.molecules.reactions import read_reactions
from ueg_jax.molecules.sets import general
from ueg_jax.molecules.w4 import w4_17
from ueg_jax.scf.calculation import Method
from ueg_jax.scf.passes import run_pass
from ueg_jax.training.driver import train
from ueg_jax.training.properties import DensityTarget, DipoleTarget
from ueg_jax.training.reaction_batch import ReactionBatch
from ueg_jax.training.recipe import Recipe
from ueg_jax.training.results import Scores, TrainResult
from ueg_jax.training.scoring import score
from ueg_jax.training.settings import Settings

__all__ = [
    "DensityTarget",
    "DipoleTarget",
    "Method",
    "Molecule",
    "Reaction",
    "ReactionBatch",
    "Recipe",
    "Scores",
    "Settings",
    "TrainResult",
    "general",
    "read_molecules",
    "read_reactions",
    "run_pass",
    "score",
    "train",
    "w4_17",
]
