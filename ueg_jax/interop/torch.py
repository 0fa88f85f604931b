"""Any functional as a PyTorch module. JAX computes its values and derivatives, on PyTorch's own memory."""

import dataclasses
import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ueg_jax import storage
from ueg_jax._files import PathLike
from ueg_jax._warnings import warn
from ueg_jax.evaluation import evaluate
from ueg_jax.fitting.selection import is_real
from ueg_jax.functionals import base
from ueg_jax.functionals.hybrid import left_to_the_host
from ueg_jax.model import Model

try:
    import torch
except ImportError as error:
    raise ImportError(
        "ueg_jax.interop.torch needs PyTorch, which is the extra ueg-jax[torch]: in a clone, pip install '.[torch]'"
    ) from error

__all__ = ["Functional"]

Arrays = tuple[Any, ...]
Operation = Callable[..., Arrays]
"""A function from arrays to a tuple of arrays. Equal operations share their compiled code."""


@dataclasses.dataclass(frozen=True)
class _Energy:
    """zk, from the real parameters of a model and then the inputs of `evaluate`."""

    structure: Any
    rest_of_model: Model  # its settings and its other leaves, such as integers
    threshold: float
    bridge: bool

    def __call__(self, *arrays: Any) -> Arrays:
        parameters, densities, others = jax.tree.unflatten(self.structure, arrays)
        model = eqx.combine(parameters, self.rest_of_model)
        return (evaluate(model, *densities, **others, order=0, threshold=self.threshold, bridge=self.bridge).zk,)


@dataclasses.dataclass(frozen=True)
class _Derivative:
    """A derivative of an operation in the inputs that are `varied`. Its arguments are those inputs and then vectors."""

    operation: Operation
    varied: tuple[bool, ...]
    is_reverse: bool

    def __call__(self, *arrays: Any) -> Arrays:
        inputs, vectors = arrays[: len(self.varied)], arrays[len(self.varied) :]

        def of_varied(*values: Any) -> Arrays:
            new = iter(values)
            return self.operation(*(next(new) if varies else x for x, varies in zip(inputs, self.varied, strict=True)))

        point = tuple(itertools.compress(inputs, self.varied))
        return jax.vjp(of_varied, *point)[1](vectors) if self.is_reverse else jax.jvp(of_varied, point, vectors)[1]


@dataclasses.dataclass(frozen=True)
class _Batched:
    operation: Operation
    axes: tuple[int | None, ...]

    def __call__(self, *arrays: Any) -> Arrays:
        return jax.vmap(self.operation, self.axes)(*arrays)


@functools.partial(jax.jit, static_argnums=0)
def _compiled(operation: Operation, *arrays: Any) -> Arrays:
    return operation(*arrays)


def _in_jax(tensor: Any) -> Any:
    """On a GPU, XLA takes only memory that starts at a multiple of 16 bytes, which a slice of a tensor need not."""
    tensor = tensor.detach().resolve_neg().contiguous()
    return jnp.from_dlpack(tensor.clone() if tensor.is_cuda and tensor.data_ptr() % 16 else tensor)


class _InJax(torch.autograd.Function):
    """An operation on tensors. Each of its derivatives is such an operation again, so every order is available."""

    @staticmethod
    def forward(operation: Operation, *tensors: Any) -> Arrays:
        with jax.enable_x64(True):
            arrays = list(map(_in_jax, tensors))
            return tuple(map(torch.from_dlpack, jax.block_until_ready(_compiled(operation, *arrays))))

    @staticmethod
    def setup_context(ctx: Any, inputs: Arrays, output: Arrays) -> None:
        ctx.operation, *tensors = inputs
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Any) -> Arrays:
        varied = ctx.needs_input_grad[1:]
        gradients = iter(_InJax.apply(_Derivative(ctx.operation, varied, True), *ctx.saved_tensors, *cotangents))
        return None, *(next(gradients) if varies else None for varies in varied)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Any) -> Arrays:
        derivative = _Derivative(ctx.operation, tuple(x is not None for x in tangents), False)
        return _InJax.apply(derivative, *ctx.saved_tensors, *(x for x in tangents if x is not None))

    @staticmethod
    def vmap(_: Any, axes: tuple[int | None, ...], operation: Operation, *tensors: Any) -> tuple[Arrays, Arrays]:
        results = _InJax.apply(_Batched(operation, tuple(axes[1:])), *tensors)
        return results, (0,) * len(results)


def _place(root: Any, key: str) -> tuple[Any, str]:
    """The submodule and the attribute of a parameter such as "gas.a". Missing submodules are made."""
    *path, last = (f"{x}_" if hasattr(Functional, x) or x == "training" else x for x in key.split("."))
    for name in path:
        if not hasattr(root, name):
            root.add_module(name, torch.nn.Module())
        root = getattr(root, name)
    return root, last


class Functional(torch.nn.Module):
    """A model, a name or a path as a `torch.nn.Module`, whose parameters are the model's under the same names.

    Called as `evaluate` is, it gives the energy per electron zk, with derivatives of any order in the inputs and the
    parameters. As in `evaluate`, no exchange is added; exact exchange and dispersion are left out, with a warning.

    >>> import torch
    >>> pbe = Functional("pbe")
    >>> n = torch.tensor([0.1], dtype=torch.float64, requires_grad=True)
    >>> (n * pbe(n, sigma=0.01)).sum().backward()
    >>> print(f"{n.grad.item():.5f} {pbe.kappa.grad.item():.7f}")
    -0.51491 -0.0000352
    """

    def __init__(self, model: Model | PathLike) -> None:
        super().__init__()
        self._model = storage.functional(model)
        if terms := left_to_the_host(self._model):
            warn(f"the module lacks a term of {self._model.label}: the caller has to add {' and '.join(terms)}")
        self._real, self._rest = eqx.partition(self._model, is_real)
        self._keys = list(self._real.parameters())
        for key, value in self._real.parameters().items():
            module, name = _place(self, key)
            module.register_parameter(name, torch.nn.Parameter(torch.from_numpy(np.array(value, np.float64))))

    def _tensors(self) -> dict[str, Any]:
        return {key: getattr(*_place(self, key)) for key in self._keys}

    def forward(
        self,
        n_up: Any,
        n_down: Any = None,
        *,
        sigma: Any = None,
        tau: Any = None,
        lapl: Any = None,
        exx: Any = None,
        lr_exx: Any = None,
        threshold: float = 1e-15,
        bridge: bool = True,
    ) -> Any:
        """zk in hartree. For two densities, `sigma` is (uu, ud, dd) and the others (u, d), as tuples or stacked."""
        energy = torch.compiler.disable(self._energy) if torch.compiler.is_compiling() else self._energy
        others = {"sigma": sigma, "tau": tau, "lapl": lapl, "exx": exx, "lr_exx": lr_exx}
        return energy(((n_up, n_down), others), threshold, bridge)

    def _energy(self, inputs: tuple[Any, Any], threshold: float, bridge: bool) -> Any:
        parameters = list(self._tensors().values())
        given = jax.tree.leaves(inputs)
        like = next((x for x in given if torch.is_tensor(x) and x.is_floating_point()), None)
        dtype, device = (torch.float64, None) if like is None else (like.dtype, like.device)
        tensors = [x if torch.is_tensor(x) else torch.as_tensor(x, dtype=dtype, device=device) for x in given]
        energy = _Energy(jax.tree.structure((self._real, *inputs)), self._rest, threshold, bridge)
        return _InJax.apply(energy, *parameters, *tensors)[0]

    def to_model(self, name: str | None = None) -> base.Functional:
        """The model with this module's present parameters. If they have changed, it gets a new name and origin."""
        values = {key: x.detach().double().numpy(force=True) for key, x in self._tensors().items()}
        parent = self._model
        changed = {key: x for key, x in values.items() if not np.array_equal(x, self._real.parameters()[key])}
        model = parent.replace(**changed)
        if not changed:
            return model if name is None else model.named(name)
        return model.named(name or f"{parent.label}_torch", parent=parent.label, parent_origin=parent.origin)

    def extra_repr(self) -> str:
        return self._model.label
