"""A form's energy in mpmath's arithmetic, and its derivatives by finite differences there: no rounding, no autodiff."""

import operator

import mpmath
import numpy as np

from ueg_jax.compiler.tracing import trace_with_constants
from ueg_jax.evaluation import Task
from ueg_jax.evaluation.arguments import outputs
from ueg_jax.ingredients import Layout

DIGITS = 120
_STEP = mpmath.mpf(2) ** -100

_OPERATIONS = {
    name: getattr(operator, name)
    for name in ("add", "sub", "mul", "neg", "abs", "lt", "le", "gt", "ge", "eq", "ne", "pow")
}
_OPERATIONS |= {name: getattr(mpmath, name) for name in ("exp", "expm1", "log", "log1p", "sqrt", "erf", "atan")}
_OPERATIONS |= {"max": max, "min": min, "or": operator.or_, "and": operator.and_, "div": operator.truediv}
_OPERATIONS |= {
    "reciprocal": lambda x: 1 / x,
    "square": lambda x: x * x,
    "select_n": lambda which, *cases: cases[which],
}
_OPERATIONS |= dict.fromkeys(("custom", "stop_gradient", "convert_element_type"), lambda x, *_: x)


def _run(program, point):
    values = dict(zip(program.inputs, point, strict=True))
    for i in program.needed:
        step = program.steps[i]
        operands = [values[j] for j in step.operands]
        if step.operation == "constant":
            values[i] = mpmath.mpf(float(step.value)) if step.real else step.value.item()
        elif step.operation == "root":
            values[i] = operands[0] ** (1 / mpmath.mpf(step.params["n"]))
        elif step.operation == "integer_pow":
            values[i] = operands[0] ** step.params["y"]
        elif i not in values:
            values[i] = _OPERATIONS[step.operation](*operands)
    return values[program.outputs[0]] * (point[0] + point[1])


def by_differences(energy_density, point):
    """zk and the derivatives to second order of a function of Libxc's seven inputs, as `points.fields` has them."""

    def derivative(key, at):
        if not key:
            if at not in seen:
                seen[at] = energy_density(*at)
            return seen[at]
        step = _STEP * abs(point[key[0]])
        above, below = ((*at[: key[0]], at[key[0]] + x, *at[key[0] + 1 :]) for x in (step, -step))
        return (derivative(key[1:], above) - derivative(key[1:], below)) / (2 * step)

    with mpmath.workdps(DIGITS):
        seen, point = {}, tuple(map(mpmath.mpf, point))
        found = {
            name: [derivative(key, point) for key in keys] for name, keys in outputs(2, rho=2, sigma=3, tau=2).items()
        }
        found["zk"][0] /= point[0] + point[1]
    return {name: np.array(values, float) for name, values in found.items()}


def in_mpmath(model):
    """The model's own steps, as a function for `by_differences`."""
    program = trace_with_constants(Task(0, 0.0, False, Layout(2)), model, 7)
    return lambda *point: _run(program, point)
