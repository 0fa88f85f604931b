"""A stand-in for pylibxc's `LibXCFunctional`."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

from ueg_jax.functionals.base import Functional, Sum, terms_of
from ueg_jax.functionals.hybrid import Hybrid, Ranges, hybrid, is_hybrid
from ueg_jax.ingredients import inputs_for
from ueg_jax.interop.host import Grid, evaluate_on_host
from ueg_jax.interop.libxc import arrays, catalogue, flags
from ueg_jax.interop.libxc.parameters import external, with_external
from ueg_jax.interop.terms import PYLIBXC, split_terms

_FAMILIES = {"lda": flags.XC_FAMILY_LDA, "gga": flags.XC_FAMILY_GGA, "mgga": flags.XC_FAMILY_MGGA}
_HYBRID_FAMILIES = {"lda": flags.XC_FAMILY_HYB_LDA, "gga": flags.XC_FAMILY_HYB_GGA, "mgga": flags.XC_FAMILY_HYB_MGGA}
_SPINS = {"unpolarized": 1, "polarized": 2, 1: 1, 2: 2}
_KINDS = {"exchange": flags.XC_EXCHANGE, "correlation": flags.XC_CORRELATION, "both": flags.XC_EXCHANGE_CORRELATION}
_HARMLESS_ZETA_THRESHOLD = 1e-6  # Libxc's energies then move by its power 4/3, which is 1e-8


def _getter_as_attribute(name: str) -> property:
    return property(lambda self: getattr(self, name)())


def _flag_as_attribute(flag: int) -> property:
    return property(lambda self: self.get_flags() & flag)


def _checked(model: Functional) -> Functional:
    """The model, if the caller can be told of every term that is not on the grid."""
    split_terms(model, PYLIBXC)
    return model


class LibXCFunctional:
    """A functional by a Libxc name or number, our name, a path or a model. As in Libxc, no exchange is added.

    A hybrid's exact exchange is left to the caller. `exact_exchange` makes a hybrid of any model.

    >>> out = LibXCFunctional("lda_c_pw", "polarized").compute({"rho": [[1.1, 2.1]]})
    >>> print(out["zk"].round(6), out["vrho"].round(6))
    [[-0.078437]] [[-0.109082 -0.07521 ]]
    """

    # Private to pylibxc, but its clients read them.
    _number = _getter_as_attribute("get_number")
    _name = _getter_as_attribute("get_name")
    _kind = _getter_as_attribute("get_kind")
    _family = _getter_as_attribute("get_family")
    _flags = _getter_as_attribute("get_flags")
    _needs_laplacian = _flag_as_attribute(flags.XC_FLAGS_NEEDS_LAPLACIAN)
    _needs_tau = _flag_as_attribute(flags.XC_FLAGS_NEEDS_TAU)
    _have_exc = _flag_as_attribute(flags.XC_FLAGS_HAVE_EXC)
    _have_vxc = _flag_as_attribute(flags.XC_FLAGS_HAVE_VXC)
    _have_fxc = _flag_as_attribute(flags.XC_FLAGS_HAVE_FXC)
    _have_kxc = _flag_as_attribute(flags.XC_FLAGS_HAVE_KXC)
    _have_lxc = _flag_as_attribute(flags.XC_FLAGS_HAVE_LXC)

    def __init__(self, func_name: catalogue.Key, spin: str | int, *, exact_exchange: float | None = None) -> None:
        spins = _SPINS.get(spin.lower() if isinstance(spin, str) else spin)
        if spins is None:
            raise catalogue.UnknownChoice(f"spin must be 'unpolarized' (1) or 'polarized' (2), not {spin!r}")
        model = _checked(catalogue.find(func_name))
        if exact_exchange is not None:
            model = hybrid(model.form if isinstance(model, Hybrid) else model, exact_exchange)
        self._whole, self._default, self._spin, self._threshold = model, model, spins, 1e-15

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_whole" not in state:  # an older pickle
            state["_whole"] = hybrid(state.pop("model"), state.pop("_exact_exchange"))
        vars(self).update(state)

    @property
    def model(self) -> Functional:
        """The functional; of a hybrid with one share, that in which exact exchange takes it."""
        return self._whole.form if isinstance(self._whole, Hybrid) else self._whole

    @model.setter
    def model(self, model: Functional) -> None:
        self._whole = hybrid(_checked(model), self._whole.share if isinstance(self._whole, Hybrid) else 0)

    @property
    def _xc_func_name(self) -> str:
        """A name that makes this functional again; atoMEC keeps nothing else of it."""
        return catalogue.name_of(self._whole)

    def get_number(self) -> int:
        """Libxc's number. A form that Libxc lacks, or one with other parameters, has its own, above a million."""
        return catalogue.number_of(self._whole)

    def get_name(self) -> str:
        return self.model.label

    def get_kind(self) -> int:
        """0 for exchange, 1 for correlation and 2 for both."""
        return _KINDS[self.model.kind]

    def get_family(self) -> int:
        """1, 2 or 4 for an LDA, a GGA or a meta-GGA, and 128, 32 or 64 for their hybrids."""
        return (_HYBRID_FAMILIES if is_hybrid(self._whole) else _FAMILIES)[self.model.rung]

    def get_flags(self) -> int:
        orders = flags.XC_FLAGS_HAVE_EXC | flags.XC_FLAGS_HAVE_VXC | flags.XC_FLAGS_HAVE_FXC | flags.XC_FLAGS_HAVE_KXC
        orders |= flags.XC_FLAGS_HYB_CAM * bool(Ranges.of(self._whole).omega)
        orders |= flags.XC_FLAGS_VV10 * bool(split_terms(self._whole, PYLIBXC).vv10)
        orders |= flags.XC_FLAGS_NEEDS_LAPLACIAN * ("lapl" in self.model.needs)
        return orders | flags.XC_FLAGS_3D | flags.XC_FLAGS_NEEDS_TAU * ("tau" in self.model.needs)

    def get_hyb_exx_coef(self) -> float:
        """The share of exact exchange that the caller has to add."""
        if not is_hybrid(self._whole):
            raise ValueError(f"{self.model.label} is not a hybrid")
        if Ranges.of(self._whole).omega:
            raise ValueError(f"{self.model.label} is range-separated; call get_cam_coef")
        return Ranges.of(self._whole).alpha

    def get_cam_coef(self) -> tuple[float, float, float]:
        """ω, α and β: the caller adds α of exact exchange, and β of its short-range part."""
        if not Ranges.of(self._whole).omega:
            raise ValueError(f"{self.model.label} is not a range-separated hybrid")
        return Ranges.of(self._whole)

    def get_vv10_coef(self) -> tuple[float, float]:
        """b and C of the VV10 term that the caller has to add."""
        if not (terms := split_terms(self._whole, PYLIBXC).vv10):
            raise ValueError(f"{self.model.label} has no VV10 term")
        return float(terms[0].form.b), float(terms[0].form.c)

    def get_references(self) -> list[str]:
        """The source of each term that records one."""
        forms = [self._whole, self.model, *(self.model.terms if isinstance(self.model, Sum) else ())]
        forms += [term.form for term in terms_of(self.model)]
        return list(dict.fromkeys(form.origin["reference"] for form in forms if "reference" in form.origin))

    def describe(self) -> str:
        lines = [
            f"Functional ID: {self.get_number()}",
            f"Functional Name: {self._xc_func_name}",
            "Attributes:",
            f"    Name: {self.get_name()}",
            f"    Kind: {self.get_kind()}",
            f"  Family: {self.get_family()}",
            "Citations:",
            *(f"   {reference}" for reference in self.get_references()),
        ]
        return "\n".join(lines)

    def get_ext_param_names(self) -> list[str]:
        return list(external(self._default))

    def get_ext_param_descriptions(self) -> list[str]:
        return [f"{name.removeprefix('_')} of {self.model.label}" for name in external(self._default)]

    def get_ext_param_default_values(self) -> list[float]:
        """The values that the functional was made with."""
        return list(external(self._default).values())

    def set_ext_params(self, ext_params: Sequence[float]) -> None:
        """Set all the parameters, in the order of `get_ext_param_names`."""
        self._whole = with_external(self._whole, ext_params)

    def set_dens_threshold(self, dens_threshold: float) -> None:
        if not 0 <= dens_threshold < math.inf:
            raise ValueError(f"the density threshold must be finite and not negative, but is {dens_threshold}")
        self._threshold = dens_threshold

    def set_zeta_threshold(self, zeta_threshold: float) -> None:
        """This has no effect: Libxc puts this floor under 1 ± ζ, while an empty channel here has its exact limit."""
        if not 0 <= zeta_threshold < 1:
            raise ValueError(f"the threshold of zeta must be at least 0 and under 1, but is {zeta_threshold}")
        if zeta_threshold > _HARMLESS_ZETA_THRESHOLD:
            warnings.warn(f"the threshold of zeta, {zeta_threshold}, is ignored: 1 ± zeta has no floor", stacklevel=2)

    def compute(
        self,
        inp: Any,
        output: dict[str, Grid] | None = None,
        do_exc: bool = True,
        do_vxc: bool = True,
        do_fxc: bool = False,
        do_kxc: bool = False,
        do_lxc: bool = False,
    ) -> dict[str, Grid]:
        """zk and the derivatives asked for, each of shape (N, components). Arrays in `output` are filled."""
        if do_lxc:
            raise ValueError("fourth derivatives (do_lxc) are not available")
        orders = [m for m, flag in enumerate((do_exc, do_vxc, do_fxc, do_kxc)) if flag]
        densities = arrays.read(inp, inputs_for(self.model.needs), self._spin)
        results = evaluate_on_host(self._whole, densities, max(orders, default=0), self._threshold)
        computed = arrays.outputs(results, inputs_for(self.model.needs), self._spin, orders)
        for key in computed.keys() & (output or {}).keys():
            assert output is not None
            if output[key].size != computed[key].size:
                raise ValueError(f"output[{key!r}] has shape {output[key].shape}, but needs {computed[key].shape}")
            output[key][...] = computed[key].reshape(output[key].shape)
            computed[key] = output[key]
        return computed
