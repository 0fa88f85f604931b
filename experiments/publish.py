"""Copy the result of a recipe in configs/ into ueg_jax/shipped, under a name that is not published yet.

Run it as `python experiments/publish.py results/model.json NAME "What it is"`. The file of its form then lists it.
"""

import json
import sys

import numpy as np

import ueg_jax as ueg
from ueg_jax._files import write_atomically
from ueg_jax.catalogue import SHIPPED
from ueg_jax.storage import is_published


def content(model: ueg.Functional, reference: str) -> str:
    """Its own parameters, its recipe, and what error bands and warnings read. The gas keeps its own record."""
    origin = {"reference": reference} | {
        x: model.origin[x] for x in ("recipe", "credits", "trusted") if x in model.origin
    }
    if fit := model.origin.get("fit"):
        origin["fit"] = {
            key: fit[key] for key in ("parameters", "fingerprint", "spread", "joint", "bounds") if key in fit
        }
    parameters = {key: np.asarray(x).tolist() for key, x in model.parameters().items() if "gas." not in key}
    return json.dumps({"origin": origin, "parameters": parameters}, indent=1) + "\n"


if __name__ == "__main__":
    path, name, reference = sys.argv[1:]
    if is_published(name):
        raise SystemExit(f"{name} is published, and so are its numbers")
    write_atomically(SHIPPED / f"{name}.json", content(ueg.load(path), reference))
