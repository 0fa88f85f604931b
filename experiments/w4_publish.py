"""Copy the weights of a trained network into ueg_jax/semilocal/w4.json, under a name that it does not hold yet.

Run it as `python experiments/w4_publish.py results/model.json pbe_w4`.
"""

import json
import sys

import ueg_jax as ueg
from ueg_jax._files import write_atomically
from ueg_jax.functionals.neural import Layers
from ueg_jax.functionals.w4 import WEIGHTS


def as_lists(layers: Layers) -> dict[str, list]:
    return {"weights": [x.tolist() for x in layers.weights], "biases": [x.tolist() for x in layers.biases]}


def main(path: str, name: str) -> None:
    model, entries = ueg.load(path), json.loads(WEIGHTS.read_text("utf-8"))
    if name in entries:
        raise SystemExit(f"{name} is published, and so are its numbers")
    recipe = model.origin["recipe"]
    origin = {
        "reference": f"A network on {recipe['model']} over {recipe['gas']}, trained on W4-17's atomization energies",
        "parent": model.base.label,
        **{key: model.origin[key] for key in ("recipe", "credits")},
    }
    entries[name] = {"origin": origin, "exchange": as_lists(model.exchange), "correlation": as_lists(model.correlation)}
    write_atomically(WEIGHTS, json.dumps(entries, indent=1) + "\n")


if __name__ == "__main__":
    main(*sys.argv[1:])
