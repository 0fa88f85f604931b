"""`ueg.neural(pw92)` with its potentials and gradients, as a user of PyTorch would write them."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import torch


def _energy(model: Any, p: dict[str, torch.Tensor], up: torch.Tensor, down: torch.Tensor) -> torch.Tensor:
    """Per electron, for the parameters p."""
    n = up + down
    rs, zeta = (3 / (4 * math.pi * n)) ** (1 / 3), (up - down) / n
    a, alpha1, beta1, beta2, beta3, beta4 = (p[f"base.{key}"][:, None] for key in model.base.parameters())
    root = rs.sqrt()
    series = root * (beta1 + root * (beta2 + root * (beta3 + root * beta4)))
    para, ferro, minus_stiffness = -2 * a * (1 + alpha1 * rs) * torch.log1p(1 / (2 * a * series))
    f = ((2 * up / n) ** (4 / 3) + (2 * down / n) ** (4 / 3) - 2) / (2 ** (4 / 3) - 2)
    base = para - minus_stiffness * f * (1 - zeta**4) / model.base.curvature + (ferro - para) * f * zeta**4

    low, high = model.window
    h = torch.stack([(rs.log() - math.log(low * high) / 2) / (math.log(high / low) / 4), 2 * zeta**2 - 1], dim=1)
    for k in range(len(model.weights)):
        h = torch.addmm(p[f"biases.{k}"], h.tanh() if k else h, p[f"weights.{k}"])
    window = (rs / (rs + low) * high / (rs + high)) ** 1.5
    return base * torch.exp(2 * window * torch.tanh(0.05 * h[:, 0]))


def checked_call(work: str, model: Any, given: dict[str, Any], ours: Any) -> Callable[[], Any]:
    """The same work on the same device. Raises AssertionError unless it gives our result."""
    device = "cpu" if jax.default_backend() == "cpu" else "cuda"

    def tensor(x: Any, requires_grad: bool) -> torch.Tensor:
        return torch.tensor(np.array(x, given["n_up"].dtype), device=device, requires_grad=requires_grad)

    parameters = {key: tensor(x, work != "potentials") for key, x in model.parameters().items()}
    up, down = (tensor(given[key], work != "energy gradient") for key in ("n_up", "n_down"))

    def call() -> list[torch.Tensor]:
        zk = _energy(model, parameters, up, down)
        loss = ((up + down) * zk).sum()
        if work == "potentials":
            results = [zk, *torch.autograd.grad(loss, (up, down))]
        else:
            if work == "training step":
                by_up, by_down = torch.autograd.grad(loss, (up, down), create_graph=True)
                loss = loss + (by_up**2 + by_down**2).sum()
            results = [loss, *torch.autograd.grad(loss, list(parameters.values()))]
        if device == "cuda":
            torch.cuda.synchronize()
        return [x.detach() for x in results]

    for own, theirs in zip(map(np.asarray, jax.tree.leaves(ours)), call(), strict=True):
        tolerance = 1e-8 if own.dtype == np.float64 else 1e-3
        np.testing.assert_allclose(theirs.cpu(), own, rtol=0, atol=tolerance * np.abs(own).max(), equal_nan=False)
    return call
