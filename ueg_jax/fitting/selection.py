"""Which numbers of a model a fit varies, and how they map to a flat vector."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from ueg_jax._compat import is_traced
from ueg_jax._names import unknown
from ueg_jax.model import Model, as_parameter

Vector = NDArray[np.float64]


def is_real(leaf: Any) -> bool:
    """Whether a leaf is made of floating-point numbers. A Python integer is: `depth: float = 1` is meant as one."""
    return jnp.issubdtype(leaf.dtype, jnp.floating) if hasattr(leaf, "dtype") else type(leaf) in (int, float)


def _indices(spec: str, subscript: str | None, shape: tuple[int, ...]) -> NDArray[np.int_]:
    """The flat positions that a subscript such as `2`, `1:` or `0,:` picks."""
    positions = np.arange(int(np.prod(shape))).reshape(shape)
    if subscript is None:
        return positions.ravel()
    try:
        parts = [[int(x) if x.strip() else None for x in part.split(":")] for part in subscript.split(",")]
        picked = positions[tuple(slice(*part) if len(part) > 1 else int(part[0]) for part in parts)]  # type: ignore
    except (IndexError, TypeError, ValueError):
        picked = positions.ravel()[:0]
    if not np.size(picked):
        raise ValueError(f"{spec!r} picks nothing from a parameter of shape {shape}")
    return np.ravel(picked)


def _entry_names(key: str, leaf: Any) -> list[str]:
    """Such as `f0`, or `b1[0]`, `b1[1]`, ..., in flat order."""
    return [f"{key}[{','.join(map(str, index))}]" if index else key for index in np.ndindex(np.shape(leaf))]


class Selection(NamedTuple):
    """The free entries of a model: for each leaf, their flat positions."""

    positions: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, model: Model, free: Sequence[str] | str | None) -> "Selection":
        """Select parameters by names such as `b1`, `a1[1:]` or `terms.1.b1`.

        An exact path, from the top of the model, means that part alone. Any other name matches inside sums and
        networks. Integer arrays and random keys are never free.
        """
        parameters = model.parameters()
        chosen: dict[str, set[int]] = {key: set() for key in parameters}
        for spec in model.adjustable if free is None else [free] if isinstance(free, str) else free:
            match = re.fullmatch(r"\s*([\w.]+)\s*(?:\[(.*)\])?\s*", spec)
            keys = [key for key in parameters if match and f".{match[1]}." in f".{key}."]
            if match:
                keys = [key for key in keys if f"{key}.".startswith(f"{match[1]}.")] or keys
            if not match or not keys:
                names = dict.fromkeys(part for key in parameters for part in key.split(".") if not part.isdigit())
                raise ValueError(f"{model.label}: {unknown('parameter', spec, names or ['none'])}")
            keys = [key for key in keys if is_real(parameters[key])]
            if not keys and free is not None:
                raise ValueError(f"{model.label}: {spec!r} contains no floating-point numbers, so it cannot be fitted")
            for key in keys:
                chosen[key].update(_indices(spec, match[2], np.shape(parameters[key])).tolist())
        if not any(chosen.values()):
            raise ValueError(f"there is no free parameter of {model.label} to fit")
        return cls(tuple(tuple(sorted(positions)) for positions in chosen.values()))

    @classmethod
    def named(cls, model: Model, names: Sequence[str]) -> "Selection":
        """The inverse of `names`. A hole and its energy answer to each other's."""
        wanted = {name.removeprefix("hole.") for name in names}
        positions = []
        for key, leaf in model.parameters().items():
            entries = _entry_names(key.removeprefix("hole."), leaf)
            positions.append(tuple(at for at, name in enumerate(entries) if name in wanted))
        return cls(tuple(positions))

    @property
    def size(self) -> int:
        return sum(map(len, self.positions))

    @property
    def entries(self) -> list[tuple[int, int]]:
        """Each selected entry as the index of its leaf and its flat position there, in the order of `take`."""
        return [(leaf, at) for leaf, positions in enumerate(self.positions) for at in positions]

    def overlap(self, other: "Selection") -> Vector:
        """A matrix with a 1 where the entry of this selection's row is that of the other's column."""
        column_of = {entry: column for column, entry in enumerate(other.entries)}
        matrix = np.zeros((self.size, other.size))
        for row, entry in enumerate(self.entries):
            if entry in column_of:
                matrix[row, column_of[entry]] = 1.0
        return matrix

    def subset(self, indices: NDArray[np.intp]) -> "Selection":
        """The entries that have these ascending indices."""
        entries = np.array(self.entries)[indices]
        return Selection(tuple(tuple(entries[entries[:, 0] == i, 1].tolist()) for i in range(len(self.positions))))

    def joined(self, other: "Selection") -> "Selection":
        return Selection(tuple(tuple(sorted({*a, *b})) for a, b in zip(self.positions, other.positions, strict=True)))

    def without(self, other: "Selection") -> "Selection":
        pairs = zip(self.positions, other.positions, strict=True)
        return Selection(tuple(tuple(sorted(set(own) - set(others))) for own, others in pairs))

    def names(self, model: Model) -> list[str]:
        names: list[str] = []
        for (key, leaf), positions in zip(model.parameters().items(), self.positions, strict=True):
            entries = _entry_names(key, leaf) if positions else []
            names += [entries[at] for at in positions]
        return names

    def _free_leaves(self, model: Any, xp: Any = np) -> list[tuple[Vector, NDArray[np.intp]]]:
        pairs = zip(jax.tree.leaves(model), self.positions, strict=True)
        return [(xp.asarray(leaf, np.float64).ravel(), np.array(positions)) for leaf, positions in pairs if positions]

    def take(self, model: Any) -> Vector:
        """The values of the entries; traced if the model is, and otherwise on the host."""
        xp: Any = jnp if is_traced(model) else np
        return xp.concatenate([leaf[positions] for leaf, positions in self._free_leaves(model, xp)])

    def sizes(self, model: Any) -> Vector:
        """For each free entry, the largest magnitude in its leaf."""
        return np.concatenate([np.full(len(at), np.abs(leaf).max()) for leaf, at in self._free_leaves(model)])

    def put(self, model: Any, values: Any) -> Any:
        """The model with these values; traced if they are, and otherwise on the host."""
        leaves, structure = jax.tree.flatten(model)
        start = 0
        for i, positions in enumerate(self.positions):
            if positions:
                part, start = values[start : start + len(positions)], start + len(positions)
                if isinstance(values, np.ndarray):
                    flat = np.array(leaves[i], np.float64).ravel()
                    flat[list(positions)] = part
                    leaves[i] = as_parameter(flat.reshape(np.shape(leaves[i])))
                else:
                    if len(positions) < np.size(leaves[i]):
                        part = jnp.ravel(leaves[i]).astype(values.dtype).at[np.array(positions)].set(part)
                    leaves[i] = part.reshape(np.shape(leaves[i]))
        return jax.tree.unflatten(structure, leaves)
