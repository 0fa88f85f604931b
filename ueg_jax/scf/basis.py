"""PySCF's molecule in a basis, with the core potentials that belong to that basis."""

import contextlib
import functools
import hashlib
import os
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto

from ueg_jax.molecules.molecule import GHOST, Molecule, protons

# Bases whose potentials PySCF files under another name. The names are in lower case, without punctuation.
_POTENTIALS_OF = {
    r"(ma)?def2.*": "def2svp",
    r"(d?aug)?ccp(wc)?v.zpp": "ccpvdzpp",
    r"(?P<core>ccecp(he|reg|28|36)?)(aug)?ccpv.z": r"\g<core>",
    r"bfdv.z": "bfd",
    r"qavgvszps": "ecpqvszp",
}
# A bare nucleus binds an electron with Z²/2. Bases for all electrons get 92 % of that or more, and those for valence
# electrons at most 83 %. So do bases contracted for a relativistic core, from the sixth period on.
_LEAST_BINDING = 0.88


@contextlib.contextmanager
def without_advice() -> Iterator[None]:
    """PySCF advises installing a package of basis sets whenever it looks for a fitting basis that it lacks."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?s).*basis.set.exchange")
        yield


def file_digest(name: str | None) -> str | None:
    """A digest of the file that PySCF reads for this basis or core potential. None if the name is not a file's."""
    whole = (name or "").partition("@")[0]  # before a truncation
    paths = [path for path in (name, whole, re.sub("(?i)^unc", "", whole)) if path and os.path.isfile(path)]
    return (
        hashlib.sha256(b"".join(Path(path).read_bytes() for path in dict.fromkeys(paths))).hexdigest()
        if paths
        else None
    )


def shells(basis: str, symbol: str) -> list[Any]:
    """The shells of an element or its ghost, in PySCF's form."""
    return _shells(basis, symbol, file_digest(basis))


@functools.lru_cache(maxsize=1024)
def _shells(basis: str, symbol: str, _digest: str | None) -> list[Any]:
    element = symbol.removeprefix(GHOST)
    try:
        with warnings.catch_warnings(action="ignore"):  # advice to install a package of basis sets
            return list(gto.format_basis({element: basis})[element])
    except (RuntimeError, KeyError, OSError):
        raise ValueError(f"PySCF has no basis {basis!r} for {element}") from None


def covers(basis: str, symbols: Iterable[str]) -> bool:
    """Whether a basis has functions for all these elements and ghosts."""
    try:
        return all(shells(basis, symbol) for symbol in symbols)
    except ValueError:
        return False


def _potential(name: str, symbol: str) -> list[Any] | None:
    """An element's core potential. The list is empty if the set has none for it, and None means an unknown set."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return list(gto.basis.load_ecp(name, symbol))
    except (RuntimeError, KeyError, OSError, TypeError, ValueError):
        return None


def _own_potential(basis: str, symbol: str) -> list[Any] | None:
    whole = basis.partition("@")[0]  # before a truncation
    plain = re.sub(r"[-_ ]", "", whole.lower()).removeprefix("unc")
    families = [match.expand(name) for family, name in _POTENTIALS_OF.items() if (match := re.fullmatch(family, plain))]
    return next(filter(None, (_potential(name, symbol) for name in (whole, plain, *families))), None)


def _has_a_core(basis: str, symbol: str) -> bool:
    charge = protons([symbol])
    s_shells = [shell for shell in shells(basis, symbol) if shell[0] == 0]
    nucleus = gto.M(atom=symbol, basis={symbol: s_shells}, charge=charge, verbose=0)
    norms, vectors = np.linalg.eigh(nucleus.intor("int1e_ovlp"))
    orthonormal = vectors[:, norms > 1e-9] / np.sqrt(norms[norms > 1e-9])
    hamiltonian = orthonormal.T @ (nucleus.intor("int1e_kin") + nucleus.intor("int1e_nuc")) @ orthonormal
    return bool(-np.linalg.eigvalsh(hamiltonian)[0] > _LEAST_BINDING * charge**2 / 2)


def core_potential(symbol: str, basis: str, ecp: str | None = None) -> list[Any]:
    """An element's core potential in PySCF's form, or [] for all electrons. Raises ValueError if it is unknown."""
    return _core_potential(symbol, basis, ecp, (file_digest(basis), file_digest(ecp)))


@functools.lru_cache(maxsize=1024)
def _core_potential(symbol: str, basis: str, ecp: str | None, _digests: tuple[str | None, ...]) -> list[Any]:
    if ecp is not None and ecp.lower() == "none":
        return []
    potential = _own_potential(basis, symbol) if ecp is None else _potential(ecp, symbol)
    if ecp is not None and potential is None:
        raise ValueError(f"ecp: PySCF has no core potentials called {ecp!r}")
    if not potential and symbol != "H" and not _has_a_core(basis, symbol):
        lack = "it is not known which core potential it was made for" if ecp is None else f"{ecp!r} has none for it"
        raise ValueError(
            f"the basis {basis!r} cannot describe the core electrons of {symbol}, and {lack}; name the potentials with "
            'the recipe key ecp, as in ecp = "def2-svp", or insist on all electrons with ecp = "none"'
        )
    return potential or []


def core_electrons(symbols: Iterable[str], basis: str, ecp: str | None = None) -> int:
    """How many electrons of these nuclei the core potentials stand for."""
    potentials = (core_potential(symbol, basis, ecp) for symbol in symbols)
    return sum(potential[0] for potential in potentials if potential)


def functions(molecule: Molecule, basis: str) -> int:
    """The size of the basis, without building it."""
    count = 0
    for symbol in set(molecule.symbols):
        own = sum((2 * shell[0] + 1) * (len(shell[-1]) - 1) for shell in shells(basis, symbol))
        count += own * molecule.symbols.count(symbol)
    return count


def build(molecule: Molecule, basis: str, ecp: str | None = None) -> Any:
    """PySCF's molecule."""
    potentials = {symbol: core_potential(symbol, basis, ecp) for symbol in set(molecule.nuclei)}
    electrons = molecule.electrons - core_electrons(molecule.nuclei, basis, ecp)
    if electrons < molecule.unpaired:
        raise ValueError(f"{molecule.name} needs electrons that the core potentials of {ecp or basis} stand for")
    return gto.M(
        atom=list(zip(molecule.symbols, molecule.positions, strict=True)),
        charge=molecule.charge,
        spin=molecule.unpaired,
        basis=basis,
        ecp={symbol: potential for symbol, potential in potentials.items() if potential},
        verbose=0,
    )
