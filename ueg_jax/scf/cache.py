"""Results on disk, each under a digest of everything it depends on. So a stale one is never found."""

import dataclasses
import hashlib
import io
import json
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from ueg_jax._devices import on_cpu
from ueg_jax._files import PathLike, write_atomically
from ueg_jax.evaluation import evaluate
from ueg_jax.functionals.base import as_functional, long_range_forms, off_grid, terms_of
from ueg_jax.functionals.hybrid import left_to_the_host
from ueg_jax.functionals.whole_grid import GridDensity, energy_on
from ueg_jax.ingredients import INGREDIENTS, extra_inputs
from ueg_jax.interop.terms import is_of_whole_grid
from ueg_jax.model import Model, is_users, within
from ueg_jax.molecules.molecule import Molecule
from ueg_jax.scf.basis import file_digest
from ueg_jax.scf.calculation import Method, Solution
from ueg_jax.trees.settings import is_random_key

_REVISION = 1  # raise it when a change to the code changes what a calculation gives


def plain(leaf: Any) -> Any:
    """A leaf of a pytree as a NumPy array, also if it is a random key."""
    return np.asarray(jax.random.key_data(leaf) if is_random_key(leaf) else leaf)


def on_host(tree: Any) -> Any:
    """A pytree with NumPy's arrays in the place of JAX's, which belong to a device. Random keys stay."""
    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, jax.Array) and not is_random_key(x) else x, tree)


def digest(*parts: Any) -> str:
    """A digest of arrays, and of values that can be written as JSON."""
    hasher = hashlib.sha256()
    for part in (_REVISION, *parts):
        if isinstance(part, np.ndarray):
            hasher.update(json.dumps(part.shape).encode() + part.tobytes())
        else:
            hasher.update(json.dumps(part).encode())
    return hasher.hexdigest()[:24]


def fingerprint(functional: Model | str) -> str:
    """A digest of a model's parameters and of its values at fixed points, which show a change to its code too."""
    if isinstance(functional, str):
        return functional.lower()
    random = np.random.default_rng(0)
    n = 10 ** random.uniform(-5, 3, (2, 256))
    up, down = n ** (4 / 3) * 10 ** random.uniform(-1, 1.5, n.shape)
    tau = np.array([up, down]) ** 2 / (8 * n) + n ** (5 / 3) * 10 ** random.uniform(-1, 1.5, n.shape)
    inputs = {"sigma": (up**2, 0.5 * up * down, down**2), "tau": tuple(tau)}
    for name in extra_inputs(functional.needs):
        inputs[name] = tuple(n ** INGREDIENTS[name].power * random.uniform(-30, 30 * (name == "lapl"), n.shape))
    model, others = on_host(functional), list[Any](left_to_the_host(functional))
    with jax.enable_x64(True), on_cpu():
        zk = evaluate(model, *n, **inputs, order=0, tuned=False).zk  # type: ignore[arg-type]
        for form in (term.form for term in off_grid(model) if is_of_whole_grid(term.form)):
            others.append(np.asarray(energy_on(form, GridDensity.sample(form.needs)), np.float32))
    others += [float(form.omega) for form in long_range_forms(model)]
    return digest(np.asarray(zk).astype(np.float32), *map(plain, jax.tree.leaves(functional)), *others)


def declared_kind(functional: Model | str) -> str | None:
    """The kind of a model, if a user's class decides whether Slater exchange is added. No fingerprint shows that."""
    if isinstance(functional, str) or not any(map(is_users, within(functional))):
        return None
    forms = [term.form for term in terms_of(as_functional(functional))]
    has_our_exchange = any(x.kind != "correlation" and not any(map(is_users, within(x))) for x in forms)
    return None if has_our_exchange else str(functional.kind)


def calculation_key(molecule: Molecule, functional: str, method: Method, start: Solution | None) -> str:
    """`functional` is a fingerprint. The molecule's name plays no part."""
    orbitals = () if start is None else start.orbitals
    deciding = [x for name, x in dataclasses.asdict(method).items() if name not in ("memory", "solver")]
    settings = [x for x in deciding if x is not None]  # so a new setting leaves older keys valid
    settings += filter(None, (file_digest(method.basis), file_digest(method.ecp)))
    return digest(molecule.system, functional, settings, *orbitals)


class Cache:
    """A folder of archives of arrays. Without a folder, nothing is kept."""

    def __init__(self, folder: PathLike | None) -> None:
        self.folder = None if folder is None else Path(folder)

    def read(self, key: str) -> dict[str, Any] | None:
        """The arrays under a key, or None if there is no such archive or if it is damaged."""
        if self.folder is None:
            return None
        try:
            with (self.folder / f"{key}.npz").open("rb") as file, np.load(file) as archive:
                return {name: archive[name] for name in archive if name != "allow_pickle"}  # NumPy < 2.2 stored that
        except (FileNotFoundError, ValueError, EOFError, zipfile.BadZipFile):
            return None

    def read_needed(self, key: str) -> dict[str, Any]:
        """The arrays that this run has written or found under a key."""
        if (arrays := self.read(key)) is None:
            file = Path(self.folder or "", f"{key}.npz")
            raise ValueError(f"{file} was lost or damaged during the run; the same command computes it again")
        return arrays

    def write(self, key: str, arrays: Mapping[str, Any]) -> None:
        if self.folder is not None:
            content = io.BytesIO()
            np.savez(content, **arrays)
            write_atomically(self.folder / f"{key}.npz", content.getvalue())

    def read_solution(self, key: str) -> Solution | None:
        if (arrays := self.read(key)) is None:
            return None
        orbitals = tuple(arrays.pop(name) for name in ("orbitals_0", "orbitals_1") if name in arrays)
        grid = arrays.pop("grid")
        return Solution(orbitals=orbitals, grid=grid, **{name: value.item() for name, value in arrays.items()})

    def write_solution(self, key: str, solution: Solution) -> None:
        fields = {name: value for name, value in vars(solution).items() if name != "file"}
        orbitals = {f"orbitals_{spin}": channel for spin, channel in enumerate(fields.pop("orbitals"))}
        self.write(key, fields | orbitals)

    def without_grid(self, key: str, solution: Solution) -> Solution:
        """A solution that has been written under this key, in little memory."""
        return solution.without_grid(None if self.folder is None else self.folder / f"{key}.npz")


def grid_of(solution: Solution) -> Any:
    """The grid of a solution, which is read from the cache if it was left there."""
    if solution.file is None:
        return solution.grid
    return Cache(solution.file.parent).read_needed(solution.file.stem)["grid"]
