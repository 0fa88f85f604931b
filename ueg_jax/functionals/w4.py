"""The networks on PBE and r2SCAN that were trained on W4-17. Their weights are in w4.json."""

import json
from pathlib import Path

from ueg_jax.catalogue import Entry
from ueg_jax.functionals.gga.pbe import PBE
from ueg_jax.functionals.local.dpi_qmc import DPI_QMC
from ueg_jax.functionals.mgga.r2scan import R2SCAN
from ueg_jax.functionals.neural import Layers, SemilocalNeural

WEIGHTS = Path(__file__).with_name("w4.json")

_PARENTS = {"pbe_w4": PBE().named("pbe"), "r2scan_w4": R2SCAN().named("r2scan")}
ENTRIES = []
for _name, _saved in json.loads(WEIGHTS.read_text("utf-8")).items():
    _layers = Layers(**_saved["exchange"]), Layers(**_saved["correlation"])
    ENTRIES.append(Entry(SemilocalNeural(_PARENTS[_name].with_gas(DPI_QMC), *_layers).named(_name, **_saved["origin"])))
