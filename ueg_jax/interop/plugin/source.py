"""What a model's plug-in is called, what its user has to know, and its C source."""

import importlib.resources
import re
from typing import NamedTuple

from ueg_jax.fitting.record import fingerprint
from ueg_jax.functionals.base import Functional, terms_of, with_exchange
from ueg_jax.functionals.hybrid import Ranges, is_hybrid
from ueg_jax.functionals.local.short_range import ShortRangeSlater
from ueg_jax.functionals.local.slater import SLATER, Slater
from ueg_jax.functionals.parts import parts
from ueg_jax.functionals.semilocal import SemilocalExchange
from ueg_jax.ingredients import RUNGS, xc_type
from ueg_jax.interop.routines import Options, exporting, provenance, routines
from ueg_jax.interop.terms import LIBXC, dispersion_notes, split_terms, warn_of_dispersion
from ueg_jax.tables.text import printable

HOOKS = (
    "xc_func_init",
    "xc_func_init_flags",
    "xc_func_set_dens_threshold",
    "xc_family_from_id",
    "xc_functional_get_number",
    "xc_functional_get_name",
    "xc_number_of_functionals",
    "xc_maximum_name_length",
    "xc_available_functional_numbers",
    "xc_available_functional_numbers_by_name",
    "xc_available_functional_names",
)
"""The functions of Libxc that `plugin.c` stands in front of."""

BOUND_NOTE = "sigma exceeded 8 n tau and was lowered to that bound, which is turned off in the program's Libxc"

UNPAIRED_NOTE = (
    "warning: the %s part was evaluated without the other part. The model is either the id 999 alone, or 998 with 997"
)

_LONGEST_NAME = 20
_LONGEST_LABEL = 60  # in bytes; Fortran programs copy it into strings of a fixed length

_HOW_TO_BUILD = f"""\
This file is a plug-in for Libxc. It needs no other file, and no Python. To use it with a shared Libxc:

    cc -O2 -shared -fPIC -fvisibility=hidden THIS_FILE.c -o libmodel.so -ldl -lm
    LD_PRELOAD=$PWD/libmodel.so PROGRAM ...

For a static Libxc, compile it with `cc -O2 -c -DUEG_STATIC_LIBXC THIS_FILE.c`, and link the program again with that \
object before libxc.a and with these options:

{chr(10).join(f"    -Wl,--wrap={name}" for name in HOOKS)}"""


def _literal(value: str | float) -> str:
    """A number or any text in C. Every byte that could mean something in a string is escaped."""
    if not isinstance(value, str):
        return repr(int(value) if isinstance(value, bool) else value)
    escaped = re.sub(rb"[^\w .,:;()=+'`-]", lambda byte: b"\\%03o" % byte[0][0], value.encode(errors="replace"))
    return f'"{escaped.decode()}"'


def _split(model: Functional) -> tuple[Functional, Functional]:
    """Exchange and correlation. A model that cannot be taken apart is declared as exchange, with a zero correlation."""
    try:
        exchange, correlation = parts(model)
    except ValueError:
        exchange, correlation = model, None
    assert exchange is not None  # `Plugin.of` has added Slater's
    return exchange, 0.0 * SLATER if correlation is None else correlation


def _splits_like_pbe(exchange: Functional, correlation: Functional) -> bool:
    """Whether exchange is a sum over the spins and correlation reads only the total gradient, as ABINIT assumes."""
    by_spin = (SemilocalExchange, Slater, ShortRangeSlater)
    return all(isinstance(x.form, by_spin) for x in terms_of(exchange) if x.form.on_grid) and not any(
        x.form.spin_resolved for x in terms_of(correlation) if x.form.on_grid
    )


class Plugin(NamedTuple):
    """A model as the three functionals that it adds to Libxc: 999 is the whole, 998 exchange and 997 correlation."""

    model: Functional
    name: str

    @classmethod
    def of(cls, model: Functional, name: str | None = None) -> "Plugin":
        """Raises ValueError for a term of which Libxc's interface cannot even tell the program."""
        if name is not None and not re.fullmatch(rf"\w{{1,{_LONGEST_NAME}}}", name, re.ASCII):
            raise ValueError(f"a plug-in's name is up to {_LONGEST_NAME} letters, digits or underscores, not {name!r}")
        split_terms(model, LIBXC)
        from_label = "_".join(re.findall(r"[A-Za-z0-9]+", model.label))[:_LONGEST_NAME].rstrip("_")
        return cls(with_exchange(model), name or from_label or "model")

    @property
    def label(self) -> str:
        return printable(self.model.label).encode(errors="replace")[:_LONGEST_LABEL].decode(errors="ignore")

    @property
    def fingerprint(self) -> str:
        return fingerprint(self.model)[:12]

    def key(self, kind: str = "XC") -> str:
        """Libxc's name for the kind "XC", "X" or "C". The infix UEG sets it apart from Libxc's own names."""
        prefix = "HYB_" if is_hybrid(self.model) and kind != "C" else ""
        return f"{prefix}{xc_type(self.model.needs)}_{kind}_UEG_{self.name}".upper()

    def input_lines(self) -> list[str]:
        """What the input of each program needs."""
        key, family = self.key(), xc_type(self.model.needs)
        setups = "LDA" if family == "LDA" else "PBE"
        lines = {
            "ABINIT": "ixc -998997" + "  usekden 1" * (family == "MGGA"),
            "CP2K": f"a section &{key} in &XC_FUNCTIONAL",
            "GPAW": f'xc = gpaw.xc.XC("{key}"); xc.get_setup_name = lambda: "{setups}"',
            "Psi4": f'dft_functional={{"name": "{key}", "xc_functionals": {{"{key}": {{}}}}}}',
            "SIESTA": f"the line {family} LIBXC-999 1.0 1.0 in the block XC.Mix, after the count 1",
            "Others": f"{key} (id 999), or else {self.key('X')} (998) with {self.key('C')} (997)",
        }
        if family == "MGGA":
            del lines["SIESTA"]  # it has no meta-GGAs
        if self.notes_on_the_program():
            lines = {program: lines[program] for program in ("CP2K", "Psi4", "Others")}
        return [f"  {program:8}{line}" for program, line in lines.items()]

    def notes_on_the_program(self) -> list[str]:
        """A note on the terms that Libxc's interface announces and the program has to compute, if there are any."""
        terms = split_terms(self.model, LIBXC).of_density
        if not (left := [f"{float(weight)!r} of {form}" for weight, form in terms if weight != 0]):
            return []
        return [
            f"the program has to add {'; and '.join(left)}. Psi4 reads these numbers from the plug-in, and CP2K needs "
            "them in its input. Do not use ABINIT, GPAW or SIESTA, which stop or leave that out"
        ]

    def notes(self) -> list[str]:
        """Notes on all the terms that the plug-in does not compute."""
        return self.notes_on_the_program() + dispersion_notes(self.model, LIBXC)

    def warn_of_dispersion(self) -> None:
        warn_of_dispersion(self.model, LIBXC)

    def _macros(self) -> dict[str, str | float]:
        ranges, vv10 = Ranges.of(self.model), [term.form for term in split_terms(self.model, LIBXC).vv10]
        return {
            "LABEL": self.label,
            "FINGERPRINT": self.fingerprint,
            "WHOLE_KEY": self.key().lower(),
            "EXCHANGE_KEY": self.key("X").lower(),
            "CORRELATION_KEY": self.key("C").lower(),
            "RUNG": RUNGS.index(self.model.rung) + 1,
            "SPLITS_LIKE_PBE": _splits_like_pbe(*_split(self.model)),
            "IS_HYBRID": is_hybrid(self.model),
            "OMEGA": ranges.omega,
            "ALPHA": ranges.alpha,
            "BETA": ranges.beta,
            "VV10_B": float(vv10[0].b) if vv10 else 0.0,
            "VV10_C": float(vv10[0].c) if vv10 else 0.0,
            "LEFT_OUT": "".join(f"ueg_jax: {printable(note)}\n" for note in self.notes()),
            "UNPAIRED_NOTE": UNPAIRED_NOTE,
            "BOUND_NOTE": BOUND_NOTE,
        }

    def source(self, options: Options) -> str:
        """One C file: the model's routines, the macros that describe it, and `plugin.c`."""
        header = [*provenance(self.model), "", _HOW_TO_BUILD, "", "The program's input needs", *self.input_lines()]
        with exporting(self.model):
            from ueg_jax.compiler.source.avx2 import CWithAVX2
            from ueg_jax.compiler.source.statements import write

            exchange, correlation = _split(self.model)
            functions = routines(exchange, "ueg_plugin_x", options, self.model.needs)
            functions += routines(correlation, "ueg_plugin_c", options, self.model.needs)
            kernels = write(CWithAVX2("ueg_plugin"), "\n".join(header), functions)
        macros = [f"#define MODEL_{key} {_literal(value)}" for key, value in self._macros().items()]
        hooks = importlib.resources.files(__package__).joinpath("plugin.c").read_text("utf-8")
        return "\n".join(["#define _GNU_SOURCE 1", kernels, *macros, "", hooks])
