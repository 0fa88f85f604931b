"""Compare designs for r2scan_chem on the split "validation", with the molecules of at most 18 electrons.

Run it as `python experiments/chem_designs.py CACHE`, and after that name some of `DESIGNS` to run only those.
"""

import os
import sys
import tomllib
from pathlib import Path

from ueg_jax.scf.workers import processes
from ueg_jax.training import Recipe
from ueg_jax.training.results import SCORE

RECIPE = Path(__file__).parents[1] / "configs/r2scan_chem.toml"
SMALL = {"max_electrons": 18, "held": ["h2", "ch4", "nh3", "hf", "hcl", "c2h2", "co", "n2", "o2"]}
DESIGNS = {
    "recipe": {},
    "refreshed": {"refreshes": 1},
    "b97m": {"model": "b97m-d3bj"},
    "ridge_20": {"ridge": 20},
    "one_layer": {"neural": {"width": 8, "depth": 1}},
    "wide": {"neural": {"width": 16, "depth": 2}},
}

if __name__ == "__main__":
    with processes(os.cpu_count() or 1) as executor:
        for name in sys.argv[2:] or DESIGNS:
            recipe = Recipe.of(tomllib.loads(RECIPE.read_text("utf-8")) | SMALL | DESIGNS[name])
            for row in recipe.train(sys.argv[1], executor).summary():
                if row["group"] in (SCORE, "single-reference"):
                    print(name, row, flush=True)
