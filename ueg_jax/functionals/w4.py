"""The networks on PBE and r2SCAN that were trained on W4-17. Their weights are in w4.json."""

import json
from pathlib import Path

from ueg_jax.functionals.base import Functional
from ueg_jax.functionals.gated import Layers, SemilocalNeural
from ueg_jax.functionals.registry import FUNCTIONALS
from ueg_jax.functionals.semilocal import Semilocal

WEIGHTS = Path(__file__).with_name("w4.json")


def trained_on_w4(name: str, parent: Semilocal) -> dict[str, Functional]:
    """The functional of this name, which stands on `parent` over dpi_qmc, as an entry of the catalogue."""
    entry = json.loads(WEIGHTS.read_text("utf-8"))[name]
    base = parent.with_gas(FUNCTIONALS["dpi_qmc"])
    model = SemilocalNeural(base, Layers(**entry["exchange"]), Layers(**entry["correlation"]))
    return {name: model.named(name, **entry["origin"])}
