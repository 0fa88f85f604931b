"""The table of docs/physics/warm.md, and warm_qmc's error on each of Groth's rows from a fit without it."""

import jax
import numpy as np

import ueg_jax as ueg
from ueg_jax.fitting import Recipe
from ueg_jax.fitting.gas_source import problem_of
from ueg_jax.fitting.minimize import minimize
from ueg_jax.fitting.scores import predict
from ueg_jax.fitting.selection import Selection
from ueg_jax.reports.tables import WARM
from ueg_jax.tables.text import as_markdown

GAMMA = np.geomspace(0.1, 100, 100)
RS, THETA = np.meshgrid(np.geomspace(1, 200, 300), np.geomspace(0.01, 100, 100))


def holds_up_to(is_fine: np.ndarray) -> str:
    return f"{RS[~np.asarray(is_fine)].min(initial=200):.0f}"


def row(name: str) -> dict:
    model, data = ueg.functional(name), ueg.qmc("groth_2017")
    rs = GAMMA * 1e4 * ueg.warm.fermi_temperature(1.0)
    classical = ueg.warm.thermodynamics(model, rs, 0.0, 1e4, part="xc").interaction_energy * rs * GAMMA
    capacities = (ueg.warm.thermodynamics(model, RS, zeta, THETA).heat_capacity for zeta in (0.0, 1.0))
    return {
        "Model": name,
        "Simulations": float(np.sqrt(np.mean(((predict(model, data) - data.value) / data.error) ** 2))),
        "Classical plasma, worst": f"{np.abs(classical / ueg.limits.classical_plasma(GAMMA) - 1).max():.2%}",
        "c_v > 0 up to rs (ζ = 0 / 1)": " / ".join(holds_up_to(capacity > 0) for capacity in capacities),
        "No pole in χ up to rs": holds_up_to(ueg.spin_susceptibility(model, RS, theta=THETA) > 0),
    }


def leaving_one_out() -> float:
    recipe = Recipe.of(ueg.functional("warm_qmc").origin["recipe"])
    problem = problem_of(recipe.model, recipe.data, Selection.of(recipe.model, None), 0.0, recipe.options["ridge"])
    misses = []
    for place in np.flatnonzero(recipe.data.source[problem.sources[0].order] == "groth_2017"):
        x, _, _ = minimize(problem.without([place]), None, 5000, None)
        misses.append(problem.linearized(x)[0][place])
    return float(np.sqrt(np.mean(np.square(misses))))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(as_markdown([row(name) for name in WARM], 3), flush=True)
    print(f"warm_qmc, leaving one out: {leaving_one_out():.2f}")
