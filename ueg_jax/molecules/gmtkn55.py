"""GMTKN55's subsets and the weights of its WTMAD-2: Goerigk et al., Phys. Chem. Chem. Phys. 19, 32184 (2017)."""

import collections
import statistics
from collections.abc import Iterable, Mapping

from ueg_jax.molecules.molecule import Reaction
from ueg_jax.tables.report import listed

CATEGORIES = {
    "small systems": {
        "W4-11": 140, "G21EA": 25, "G21IP": 36, "DIPCS10": 10, "PA26": 26, "SIE4x4": 16, "ALKBDE10": 10, "YBDE18": 18,
        "AL2X6": 6, "HEAVYSB11": 11, "NBPRC": 12, "ALK8": 8, "RC21": 21, "G2RC": 25, "BH76RC": 30, "FH51": 51,
        "TAUT15": 15, "DC13": 13,
    },
    "large systems": {
        "MB16-43": 43, "DARC": 14, "RSE43": 43, "BSR36": 36, "CDIE20": 20, "ISO34": 34, "ISOL24": 24, "C60ISO": 9,
        "PArel": 20,
    },
    "barriers": {
        "BH76": 76, "BHPERI": 26, "BHDIV10": 10, "INV24": 24, "BHROT27": 27, "PX13": 13, "WCPT18": 18,
    },
    "intermolecular": {
        "RG18": 18, "ADIM6": 6, "S22": 22, "S66": 66, "HEAVY28": 28, "WATER27": 27, "CARBHB12": 12, "PNICO23": 23,
        "HAL59": 59, "AHB21": 21, "CHB6": 6, "IL16": 16,
    },
    "intramolecular": {
        "IDISP": 6, "ICONF": 17, "ACONF": 15, "Amino20x4": 80, "PCONF21": 18, "MCONF": 51, "SCONF": 17, "UPU23": 23,
        "BUT14DIOL": 64,
    },
}  # fmt: skip
"""The subsets of each category, with their numbers of reactions."""

_SIZES = {subset: size for subsets in CATEGORIES.values() for subset, size in subsets.items()}
_SUBSETS = {subset.casefold(): subset for subset in _SIZES}


def subset_of(reaction: Reaction) -> str | None:
    """The subset that the reaction's group names, in any letter case."""
    return _SUBSETS.get(reaction.group.casefold())


def weights(reactions: Mapping[int, Reaction]) -> dict[int, float]:
    """The weight of each reaction of GMTKN55, such that WTMAD-2 is the mean of weight · |error|.

    It is the mean of |ΔE|_i over the subsets that are there, divided by the |ΔE|_i of the reaction's own subset, where
    |ΔE|_i is the mean absolute reference of subset i. The set's own evaluator takes the numerator from the data too.
    """
    members = collections.defaultdict(list)
    for index, reaction in reactions.items():
        members[subset_of(reaction)].append(index)
    sizes = {key: statistics.fmean(abs(reactions[i].energy) for i in rows) for key, rows in members.items() if key}
    if not all(sizes.values()):  # references that are all 0 have no weight
        return {}
    return {i: statistics.fmean(sizes.values()) / size for subset, size in sizes.items() for i in members[subset]}


def shortfall(reactions: Iterable[Reaction]) -> str | None:
    """How the reactions differ from the whole of GMTKN55, in words. None if they have all of it, or nothing of it."""
    counts = collections.Counter(filter(None, map(subset_of, reactions)))
    if not counts or counts == _SIZES:
        return None
    causes = []
    if missing := [subset for subset in _SIZES if subset not in counts]:
        causes.append(f"it is missing {len(missing)} of the {len(_SIZES)} subsets ({listed(missing)})")
    if uneven := [f"{n} reactions for the {_SIZES[x]} of {x}" for x, n in counts.items() if n != _SIZES[x]]:
        causes.append(f"it has {listed(uneven)}")
    return ", and ".join(causes)
