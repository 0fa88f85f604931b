"""The inputs that a functional can read at a point: one table of them, and one container for their values.

A model lists the inputs that it reads beside the density in `needs`, as in {"sigma", "tau"}. Its rung, Libxc's layout
of its inputs and outputs, and the rows that PySCF has to supply all follow from that set and the table.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, Literal, NamedTuple, get_args

Rung = Literal["lda", "gga", "mgga"]
RUNGS: tuple[Rung, ...] = get_args(Rung)
Needs = Collection[str]


class Ingredient(NamedTuple):
    """One of the inputs. The first four are Libxc's."""

    components: tuple[str, ...]
    """Its components for two spin densities. With two letters, a component is the dot product of those spins' rows."""
    power: float
    """The input divided by this power of n is dimensionless."""
    pyscf_rows: tuple[int, ...]
    """The rows of PySCF's density that it is built from. τ is the last, whether or not ∇²n stands before it.
    An input that PySCF's integrator does not supply has none."""
    rung: Rung
    """The lowest rung of Jacob's ladder that reads it."""

    @property
    def degree(self) -> int:
        """The input grows by 2**degree when the density is doubled."""
        return len(self.components[0])

    def from_pyscf(self, rho: Any) -> Any:
        """Its components, from PySCF's density with the axes (spins, rows, ...)."""
        first, *others = self.pyscf_rows
        if self.degree == 1:
            return rho[:, first]
        pairs = itertools.combinations_with_replacement(rho, 2)
        return [sum((left[x] * right[x] for x in others), left[first] * right[first]) for left, right in pairs]


INGREDIENTS = {  # in Libxc's order
    "rho": Ingredient(("u", "d"), 1, (0,), "lda"),
    "sigma": Ingredient(("uu", "ud", "dd"), 8 / 3, (1, 2, 3), "gga"),
    "lapl": Ingredient(("u", "d"), 5 / 3, (), "mgga"),
    "tau": Ingredient(("u", "d"), 5 / 3, (-1,), "mgga"),
    "exx": Ingredient(("u", "d"), 4 / 3, (), "mgga"),
    "lr_exx": Ingredient(("u", "d"), 4 / 3, (), "mgga"),
}

META_GGA_INPUTS = ("rho", "sigma", "tau")
"""What PySCF supplies for any meta-GGA, and what a cache stores. A new input must not join these."""

EXTRA_INPUTS = {
    "lapl": "the Laplacian of the density",
    "exx": "the exact-exchange energy density",
    "lr_exx": "the long-range exact-exchange energy density",
}
"""The other inputs, with their names in messages. Each is built only for a model that needs it."""

# What a class that declares only its `rung` reads.
_NEEDS_OF_RUNG = {"gga": frozenset({"sigma"}), "mgga": frozenset({"sigma", "tau"})}


def needs_of_rung(rung: str) -> frozenset[str]:
    """The inputs that a functional of this rung reads. PySCF's spelling, such as "MGGA", is understood too."""
    return _NEEDS_OF_RUNG.get(str(rung).lower(), frozenset())


def inputs_for(needs: Needs) -> tuple[str, ...]:
    """The inputs to supply, in Libxc's order. The density is always one, and so is σ on any rung above the LDA."""
    if isinstance(needs, str):
        raise TypeError(f"expected a set of inputs such as {{'sigma'}}, but got the text {needs!r}")
    implied = {"rho", "sigma"} if set(needs) - {"rho"} else {"rho"}
    return tuple(name for name in INGREDIENTS if name in needs or name in implied)


def extra_inputs(needs: Needs) -> tuple[str, ...]:
    """Those of the `EXTRA_INPUTS` that are needed, in their order."""
    return tuple(name for name in EXTRA_INPUTS if name in needs)


def reads_exact_exchange(needs: Needs) -> bool:
    return "exx" in needs or "lr_exx" in needs


def rung_of(needs: Needs) -> Rung:
    """The lowest rung that has these inputs. Every extra input counts as a meta-GGA's."""
    return max((INGREDIENTS[name].rung for name in inputs_for(needs)), key=RUNGS.index)


def xc_type(needs: Needs) -> str:
    """The rung as PySCF and its relatives spell it: "LDA", "GGA" or "MGGA"."""
    return rung_of(needs).upper()


def pyscf_rows(needs: Needs) -> list[int]:
    """The rows of PySCF's density that these inputs are built from.

    >>> pyscf_rows({"sigma", "tau"})
    [0, 1, 2, 3, -1]
    """
    return [row for name in inputs_for(needs) for row in INGREDIENTS[name].pyscf_rows]


class Layout(NamedTuple):
    """Which inputs there are, and whether they are those of a total density or of two spin densities."""

    spins: int
    inputs: tuple[str, ...] = META_GGA_INPUTS

    @property
    def sizes(self) -> dict[str, int]:
        """The number of components of each input."""
        return {name: len(INGREDIENTS[name].components) if self.spins == 2 else 1 for name in self.inputs}

    @property
    def size(self) -> int:
        """The number of components in all."""
        return sum(self.sizes.values())

    def split(self, components: Sequence[Any] | Any) -> "Densities":
        """The inverse of `Densities.flat`.

        >>> Layout(2, ("rho", "sigma")).split("abcde").given
        {'rho': 'ab', 'sigma': 'cde'}
        """
        ends = itertools.accumulate(self.sizes.values())
        spans = zip(self.sizes.items(), ends, strict=True)
        return Densities(**{name: components[end - size : end] for (name, size), end in spans})


class Densities(NamedTuple):
    """The values of the inputs, as a pytree. Each field is a sequence of components, and is empty if it is not given.

    A total density has one component of each input, and two spin densities have those in `INGREDIENTS`.
    """

    rho: Any
    sigma: Any = ()
    lapl: Any = ()
    tau: Any = ()
    exx: Any = ()
    lr_exx: Any = ()

    @classmethod
    def from_pyscf(cls, rho: Any, needs: Needs | None = None) -> "Densities":
        """Read PySCF's density with the axes (spins, rows, ...). By default, take every input that the rows allow."""
        if needs is None:
            needs = [name for name in META_GGA_INPUTS if len(pyscf_rows([name])) <= rho.shape[1]]
        if extras := extra_inputs(needs):
            raise ValueError(f"this path through PySCF does not supply {EXTRA_INPUTS[extras[0]]}")
        if rho.shape[1] < len(pyscf_rows(needs)):
            raise ValueError(
                f"a functional of type {xc_type(needs)} needs {len(pyscf_rows(needs))} rows for each spin, "
                f"but this path through PySCF gave {rho.shape[1]}"
            )
        return cls(**{name: INGREDIENTS[name].from_pyscf(rho) for name in inputs_for(needs)})

    @classmethod
    def combined(cls, function: Callable[..., Any], parts: Iterable["Densities"]) -> "Densities":
        """`function` of each input's values in all the parts, which have the same layout."""
        given = [part.given for part in parts]
        return cls(**{name: function(*(part[name] for part in given)) for name in given[0]})

    @property
    def given(self) -> dict[str, Any]:
        """The inputs that are not empty, by name."""
        return {name: components for name, components in self._asdict().items() if len(components)}

    @property
    def layout(self) -> Layout:
        return Layout(len(self.rho), tuple(self.given))

    @property
    def flat(self) -> list[Any]:
        """All the components, in Libxc's order."""
        return [component for components in self for component in components]

    def map(self, function: Callable[[Any], Any]) -> "Densities":
        """Apply `function` to each input that is given."""
        return self.combined(function, [self])

    def only(self, needs: Needs) -> "Densities":
        """Drop the inputs that a model with these needs does not read."""
        return Densities(**{name: getattr(self, name) for name in inputs_for(needs)})

    def channel(self, spin: int) -> "Densities":
        """The inputs of the unpolarized density that is twice that of one spin, which is 0 for up and 1 for down."""
        return Densities(**{name: (2 ** INGREDIENTS[name].degree * x[-spin],) for name, x in self.given.items()})

    def total(self) -> "Densities":
        """The inputs of the total density. A mixed component, such as σ↑↓, counts twice."""
        if len(self.rho) == 1:
            return self
        return self.map(lambda x: (sum((2 * mixed for mixed in x[1:-1]), x[0] + x[-1]),))
