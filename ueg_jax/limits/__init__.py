"""What is known exactly about the gas at high and at low density, and the early theories."""

from ueg_jax.limits import early
from ueg_jax.limits.coefficients import a0, a1, a1_pairs, b0
from ueg_jax.limits.crystal import WignerCrystal, phonons, wigner_crystal
from ueg_jax.limits.plasma import classical_plasma

__all__ = ["WignerCrystal", "a0", "a1", "a1_pairs", "b0", "classical_plasma", "early", "phonons", "wigner_crystal"]
