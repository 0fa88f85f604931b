"""The sets of reactions that a recipe can name."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

from ueg_jax.molecules import w4
from ueg_jax.molecules.molecule import Reaction
from ueg_jax.molecules.reactions import read_reactions

WEIGHTS = {
    "barrier": 2.5,
    "reaction": 2.0,
    "isomer": 2.9,
    "conformer": 9.2,
    "bond": 0.46,
    "mindless": 0.61,
    "ionization": 0.18,
    "electron-affinity": 1.4,
    "proton-affinity": 0.32,
    "dimer": 19.0,
    "ionic-dimer": 2.2,
    "self-interaction": 1.7,
}
"""56.84 kcal/mol over each group's mean absolute reference, as in GMTKN55's WTMAD-2, to two digits.

The references are the source's here, in which a bare proton has not yet become a hydrogen atom.
"""

_CREDIT = (
    "General: 52 benchmarks of GSCDB137 by J. Liang and M. Head-Gordon, arXiv:2508.13468, which cites the authors of "
    "each (CC BY 4.0)."
)


@functools.cache
def _general() -> list[Reaction]:
    return read_reactions(
        w4.FOLDER / "general.csv", w4.general_molecules(), columns={"ignore": ["benchmark", "family"]}
    )


def general() -> list[Reaction]:
    """772 reactions among small species: barriers, bonds, ions, weakly bound dimers and more, in twelve groups.

    Each has its group's weight. Near-duplicates lie in one split.

    >>> barrier = general()[0]
    >>> barrier.group, barrier.split, barrier.weight
    ('barrier', 'train', 2.5)
    """
    return [dataclasses.replace(reaction, weight=WEIGHTS[reaction.group]) for reaction in _general()]


class BundledSet(NamedTuple):
    reactions: Callable[[], list[Reaction]]
    credit: str
    basis: str | None = None
    """The basis that the set needs in place of the usual one."""


SETS = {"w4_17": BundledSet(w4.w4_17, w4.CREDIT), "general": BundledSet(general, _CREDIT, "def2-tzvpd")}
