"""A table of target values for the gas."""

import dataclasses
import hashlib
import os
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ueg_jax._files import PathLike
from ueg_jax._names import unknown
from ueg_jax.data.covariance import (
    SharedErrors,
    check_size,
    errors_and_correlation,
    joined,
    offset_covariance,
    read_matrix,
)
from ueg_jax.gas import UNITS
from ueg_jax.tables.units import unit_symbol, units_in

OF_HOLES = ("on_top", "structure_factor", "pair_distribution")
"""g(0), S(k) and g(r)."""
CHANNELS = {"g_plus": "density", "g_minus": "spin"}
"""The local field factors."""
OF_WARM = ("f_xc", "u_xc", "interaction")
"""The exchange-correlation free and internal energies, and the interaction energy, per electron and in hartree."""
SHORTFALLS = ("positive_g", "positive_heat_capacity", "small_graft")
"""The violations of exact conditions. Rows with the value 0 make a fit penalize them."""
QUANTITIES = ("e_c", "chi", *OF_HOLES, *CHANNELS, *OF_WARM, *SHORTFALLS)
"""The correlation energy in hartree, χ/χ0, and those above."""

SAME_ZETA = 0.02  # authors round one polarization differently, as 0.339 and 0.34

_NUMBERS = ("rs", "zeta", "value", "error", "k", "r", "theta")
_OF_R = ("pair_distribution", "positive_g")
_OF_THETA = (*OF_WARM, "chi", "positive_heat_capacity")


def first_fault(columns: Mapping[str, NDArray[Any]]) -> tuple[int, str] | None:
    """The first row that cannot be used, and why."""
    is_field, is_pair = np.isin(columns["quantity"], list(CHANNELS)), np.isin(columns["quantity"], _OF_R)
    is_cold = ~np.isin(columns["quantity"], _OF_THETA)
    rules = [(key, ~np.isfinite(columns[key]), "must be a finite number") for key in _NUMBERS]
    rules += [
        ("rs", columns["rs"] <= 0, "must be positive"),
        ("zeta", np.abs(columns["zeta"]) > 1, "must lie between -1 and 1"),
        ("zeta", (columns["quantity"] == "chi") & (columns["zeta"] != 0), "must be 0 for a susceptibility"),
        ("error", columns["error"] < 0, "must not be negative"),
        ("zeta", is_field & (columns["zeta"] != 0), "must be 0 for a local field factor"),
        ("k", columns["k"] < 0, "must not be negative"),
        ("r", columns["r"] < 0, "must not be negative"),
        ("k", is_pair & (columns["k"] != 0), "must be 0 for a pair distribution, which takes r"),
        ("r", ~is_pair & (columns["r"] != 0), "must be 0 for anything but a pair distribution"),
        ("theta", columns["theta"] < 0, "must not be negative"),
        ("theta", is_cold & (columns["theta"] != 0), "must be 0 for anything but f_xc, u_xc, interaction and chi"),
    ]
    faults = [(int(np.argmax(bad)), key, rule) for key, bad, rule in rules if bad.any()]
    if not faults:
        return None
    row, key, rule = min(faults, key=lambda fault: fault[0])
    return row, f"{key} is {columns[key][row]:g}, but {rule}"


class Origin(NamedTuple):
    """The user's file that a source was read from."""

    path: PurePath  # absolute; it tells files of one name apart, and is never saved with a model
    read_as: str  # such as "e_total in Ry"
    details: tuple[str, ...]  # such as where ζ was found


def _distinct_name(path: PurePath, paths: set[PurePath]) -> str:
    """The shortest end of `path` that no other of `paths` has."""
    depth = 1
    while any(other.parts[-depth:] == path.parts[-depth:] for other in paths - {path}):
        depth += 1
    return PurePath(*path.parts[-depth:]).as_posix()


def _span(name: str, values: NDArray[np.float64]) -> str:
    distinct = np.unique(values)
    if len(distinct) > 2:
        return f"{name} {distinct[0]:g} to {distinct[-1]:g}"
    return f"{name} {' and '.join(f'{x:g}' for x in distinct)}"


@dataclasses.dataclass(frozen=True, init=False, eq=False, repr=False)
class Dataset:
    """Rows of (rs, ζ, value, error), energies being correlation energies in hartree. An error of 0 means unknown.

    Sets add with `+`, and index like arrays. `k`, in 1/bohr, is for structure factors and local field factors, and `r`,
    in bohr, for pair distributions. `theta` is the temperature over the unpolarized gas's T_F. `notes` gives each
    source's credit and caveats. Files of one name stay distinct sources in a sum, as `run1/e.csv` and `run2/e.csv`.
    The errors of the rows are independent, unless `with_covariance` or `with_offsets` says otherwise.

    >>> data = Dataset(rs=[1, 2, 2], zeta=[0, 0, 1], value=[-0.0596, -0.0451, -0.0240], error=3e-4)
    >>> len(data[data.zeta == 0] + data)
    5
    """

    rs: NDArray[np.float64]
    zeta: NDArray[np.float64]
    value: NDArray[np.float64]
    error: NDArray[np.float64]
    k: NDArray[np.float64]
    r: NDArray[np.float64]
    theta: NDArray[np.float64]
    quantity: NDArray[np.object_]
    source: NDArray[np.object_]
    notes: dict[str, str]
    _origins: dict[str, Origin]
    _shared: tuple[SharedErrors, ...] = ()

    def __init__(
        self,
        *,
        rs: ArrayLike,
        value: ArrayLike,
        zeta: ArrayLike = 0.0,
        error: ArrayLike = 0.0,
        k: ArrayLike = 0.0,
        r: ArrayLike = 0.0,
        theta: ArrayLike = 0.0,
        quantity: ArrayLike = "e_c",
        source: ArrayLike = "data",
        notes: Mapping[str, str] | None = None,
        _origins: Mapping[str, Origin] | None = None,
        _shared: Sequence[SharedErrors] = (),
    ) -> None:
        numbers = (np.asarray(x, np.float64) for x in (rs, zeta, value, error, k, r, theta))
        given: dict[str, Any] = dict(zip(_NUMBERS, numbers, strict=True))
        given |= {"quantity": np.asarray(quantity, object), "source": np.asarray(source, object)}
        try:
            columns = {key: x.flatten() for key, x in zip(given, np.broadcast_arrays(*given.values()), strict=True)}
        except ValueError:
            shapes = ", ".join(f"{key} {x.shape}" for key, x in given.items() if x.ndim)
            raise ValueError(f"the columns differ in shape: {shapes}") from None
        if strange := set(given["quantity"].flat) - set(QUANTITIES):
            raise ValueError(unknown("quantity", str(next(iter(strange))), QUANTITIES))
        if fault := first_fault(columns):
            raise ValueError(f"row {fault[0]}: {fault[1]}")
        for key, column in columns.items():
            column.flags.writeable = False
            object.__setattr__(self, key, column)
        for key, by_source in (("notes", notes), ("_origins", _origins)):
            kept = {s: by_source[s] for s in self.sources if s in by_source} if by_source else {}
            object.__setattr__(self, key, kept)
        if any(len(part.rows) != len(self) for part in _shared):
            raise ValueError("the number of rows cannot change, since their errors are correlated")
        object.__setattr__(self, "_shared", tuple(part for part in _shared if (part.rows >= 0).any()))

    def __setstate__(self, state: dict[str, Any]) -> None:
        later = dict.fromkeys(("r", "theta"), np.zeros_like(state["rs"]))  # an older pickle lacks them
        vars(self).update(later | state)

    @property
    def _is_warm(self) -> NDArray[np.bool_]:
        """The rows that only a warm functional has values for."""
        return (self.theta > 0) | np.isin(self.quantity, OF_WARM)

    @property
    def _argument(self) -> NDArray[np.float64]:
        """What each row is a function of besides rs and ζ: r, θ or k."""
        return np.select(
            [np.isin(self.quantity, _OF_R), np.isin(self.quantity, _OF_THETA)], [self.r, self.theta], self.k
        )

    def _columns(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in (*_NUMBERS, "quantity", "source")}

    @property
    def sources(self) -> list[str]:
        """The distinct sources, in order."""
        return list(dict.fromkeys(self.source))

    @property
    def correlated(self) -> NDArray[np.bool_]:
        """Whether each row has been given a covariance or an offset."""
        return np.any([np.zeros(len(self), bool), *(part.rows >= 0 for part in self._shared)], axis=0)

    @property
    def covariance(self) -> NDArray[np.float64]:
        """The covariance matrix of the rows: the squares of the error bars, and all that the rows share."""
        check_size(len(self))
        return sum((part.covariance(self.error) for part in self._shared), np.diag(self.error**2))

    def with_covariance(self, matrix: ArrayLike | PathLike, *, unit: str | None = None) -> "Dataset":
        """A copy whose rows have this covariance, in place of their error bars and offsets.

        `matrix` is an array, or the path of a CSV or .npy file, with the rows in the order of this set. Its entries for
        energies are in the square of `unit`, by default the hartree. A file needs `unit` if the energies were read
        from a file in another unit. Raises ValueError unless the matrix is symmetric and positive definite.

        >>> data = Dataset(rs=[1, 2], value=[-0.0596, -0.0451]).with_covariance([[9, 3], [3, 4]], unit="mHa")
        >>> print(data.error, f"{data[::-1].covariance[0, 1]:.0e}")
        [0.003 0.002] 3e-06
        """
        if isinstance(matrix, (str, os.PathLike)):
            try:
                others = set().union(*(units_in(origin.read_as) for origin in self._origins.values())) - {"Ha"}
                if unit is None and others:
                    raise ValueError(
                        f"the energies were read in {min(others)}, so the unit of their covariance is not clear; give "
                        f'it as unit="{min(others)}" or "Ha" (in a recipe covariance_unit, or --covariance-unit)'
                    )
                return self.with_covariance(read_matrix(matrix), unit=unit)
            except ValueError as error:
                cause = str(error).removeprefix(f"{matrix}: ")
                raise ValueError(f"{matrix}: {cause}") from None
        errors, correlation = errors_and_correlation(matrix, len(self))
        factor = np.where(np.isin(self.quantity, ("e_c", *OF_WARM)), UNITS[unit_symbol(unit or "Ha")], 1.0)
        return self._with({"error": errors * factor}, [SharedErrors(correlation, np.arange(len(self)), True)])

    def with_offsets(self, share: float, by: str | Sequence[str] = "source") -> "Dataset":
        """A copy with a systematic error that is common to each group of rows: `share` of the group's mean |value|.

        A group is the rows of one quantity that agree in the columns `by`. The offsets add to the errors that the rows
        already have, so calls can be chained.

        >>> data = Dataset(rs=[1, 1, 2], zeta=[0, 1, 0], value=[-0.06, -0.04, -0.05]).with_offsets(0.01, by="rs")
        >>> print(np.sqrt(data.covariance[0]))
        [0.0005 0.0005 0.    ]
        """
        if not 0 <= share < np.inf:
            raise ValueError(f"the share of an offset must be a finite number ≥ 0, not {share}")
        matrix = offset_covariance(share, self.value, self.groups(["quantity", *([by] if isinstance(by, str) else by)]))
        return self._with({}, [*self._shared, SharedErrors(matrix, np.arange(len(self)), False)])

    def _with_added_error(self, added: NDArray[np.float64]) -> "Dataset":
        """A copy with independent errors added in quadrature, which leaves the covariances between rows as they are."""
        error = np.hypot(self.error, added)
        shared = [part.diluted(self.error, error) if added.any() else part for part in self._shared]
        return self._with({"error": error}, shared)

    def groups(self, by: str | Sequence[str]) -> NDArray[np.intp]:
        """The number of each row's group, where a group is the rows that agree in the columns `by`.

        >>> Dataset(rs=[2, 1, 2], value=-0.05).groups("rs").tolist()
        [1, 0, 1]
        """
        keys, known = [np.zeros(len(self), int)], ("source", "quantity", "rs", "zeta", "k", "r", "theta")
        for name in [by] if isinstance(by, str) else by:
            if name not in known:
                raise ValueError(unknown("column to group by", str(name), known))
            keys.append(np.unique(getattr(self, name), return_inverse=True)[1])
        return np.unique(np.array(keys), axis=1, return_inverse=True)[1].ravel()

    def digest(self) -> str:
        """A SHA-256 fingerprint of the numbers. A column `r` or `theta` of zeros is no part of it."""
        keys = [key for key in _NUMBERS if key not in ("r", "theta") or getattr(self, key).any()]
        columns = [getattr(self, key) for key in keys] + list(self.covariance if self._shared else ())
        return hashlib.sha256(np.stack(columns).astype("<f8").tobytes()).hexdigest()

    def describe(self) -> str:
        """One line: the sources, the rows, what they were read as, their ranges and how many have an error bar.

        >>> Dataset(rs=[1, 2, 5], zeta=[0, 0, 1], value=-0.05, error=[1e-4, 1e-4, 0]).describe()
        'data: 3 rows of e_c in Ha; rs 1 to 5; ζ 0 and 1; 1 without an error bar'
        """
        if not len(self):
            return "no rows"
        kinds = [
            self._origins[source].read_as if source in self._origins else quantity.replace("e_c", "e_c in Ha")
            for source, quantity in dict.fromkeys(zip(self.source, self.quantity, strict=True))
        ]
        rows = f"{len(self)} row{'s' * (len(self) > 1)} of {' and '.join(dict.fromkeys(kinds))}"
        ranges = [_span("rs", self.rs), _span("ζ", self.zeta)]
        ranges += [_span(name, x) for name, x in (("k", self.k), ("r", self.r), ("θ", self.theta)) if x.any()]
        bare = int(np.sum(self.error == 0))
        errors = {0: "all with error bars", len(self): "no error bars"}.get(bare, f"{bare} without an error bar")
        details = [f"{self.correlated.sum()} with correlated errors"] * bool(self._shared)
        details += [x for origin in self._origins.values() for x in origin.details if len(self.sources) == 1]
        return f"{', '.join(self.sources)}: {'; '.join([rows, *ranges, errors, *details])}"

    def _from_source(self, source: str, notes: str, origin: Origin | None) -> "Dataset":
        columns = self._columns() | {"source": source}
        origins = {source: origin} if origin else {}
        return Dataset(**columns, notes={source: notes} if notes else {}, _origins=origins, _shared=self._shared)

    def _with_distinct_names(self, paths: set[PurePath]) -> "Dataset":
        """The data set with enough folders in each file's name to tell it from the other `paths`."""
        names = {source: _distinct_name(origin.path, paths) for source, origin in self._origins.items()}
        if all(old == new for old, new in names.items()):
            return self
        columns = self._columns() | {"source": [names.get(source, source) for source in self.source]}
        notes = {names.get(source, source): note for source, note in self.notes.items()}
        origins = {names[source]: origin for source, origin in self._origins.items()}
        return Dataset(**columns, notes=notes, _origins=origins, _shared=self._shared)

    def _with(self, columns: Mapping[str, Any], shared: Sequence[SharedErrors]) -> "Dataset":
        return Dataset(**self._columns() | dict(columns), notes=self.notes, _origins=self._origins, _shared=shared)

    def replace(self, **columns: ArrayLike) -> "Dataset":
        """A copy with some columns changed. Offsets keep their sizes, and a covariance keeps its correlations."""
        return self._with(columns, self._shared)

    def __len__(self) -> int:
        return len(self.rs)

    def __getitem__(self, rows: Any) -> "Dataset":
        shared = [part._replace(rows=np.ravel(part.rows[rows])) for part in self._shared]
        return self._with({key: column[rows] for key, column in self._columns().items()}, shared)

    def __add__(self, other: "Dataset") -> "Dataset":
        if not isinstance(other, Dataset):
            return NotImplemented
        paths = {origin.path for data in (self, other) for origin in data._origins.values()}
        left, right = self._with_distinct_names(paths), other._with_distinct_names(paths)
        columns: dict[str, Any] = {key: np.concatenate([x, getattr(right, key)]) for key, x in left._columns().items()}
        shared = joined(left._shared, len(left), right._shared, len(right))
        origins = left._origins | right._origins
        return Dataset(**columns, notes=left.notes | right.notes, _origins=origins, _shared=shared)

    def __radd__(self, other: int) -> "Dataset":
        return self if isinstance(other, int) and other == 0 else NotImplemented  # lets sum() start

    def __repr__(self) -> str:
        return f"<Dataset of {len(self)} rows from {', '.join(self.sources)}>"
