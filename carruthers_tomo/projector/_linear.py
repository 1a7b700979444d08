"""The projection as one of torch's own operators, so that autograd, `torch.func` and the compiler can handle it."""

from __future__ import annotations

import inspect
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.overrides import has_torch_function_unary

from ._chunks import BY_KEY, Rays

_LIBRARY = torch.library.Library("carruthers_tomo", "DEF")
_LIBRARY.define("project(Tensor values, str key, int slices, int width, bool adjoint) -> Tensor")


def _rays(key: str) -> Rays:
    if (rays := BY_KEY.get(key)) is None:
        raise RuntimeError("the Operator is gone: compiled code needs it, unchanged, until its backward pass")
    return rays


def _project(values: Tensor, key: str, slices: int, width: int, adjoint: bool) -> Tensor:
    """Map values from (..., n) to (..., width).

    An object has so many time slices, each with its own share of the rays.
    """
    result = values.new_empty((*values.shape[:-1], width))
    values = (values.detach() if values.requires_grad else values).contiguous()
    objects, images = (result.zero_(), values) if adjoint else (values, result)
    _rays(key).apply(objects, images, slices, adjoint)
    return result


def _shape_only(values: Tensor, key: str, slices: int, width: int, adjoint: bool) -> Tensor:
    return values.new_empty((*values.shape[:-1], width))


_LIBRARY.impl("project", _project, "CPU")
_LIBRARY.impl("project", _project, "CUDA")
_LIBRARY.impl("project", _shape_only, "Meta")


class _Linear(torch.autograd.Function):
    """The operator or its adjoint. Each is the other's gradient, so no tensor is saved for the backward pass."""

    @staticmethod
    def forward(values: Tensor, *how: Any) -> Tensor:
        return torch.ops.carruthers_tomo.project.default(values, *how)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        values, key, slices, width, adjoint = inputs
        ctx.kept_alive = _rays(key)
        ctx.same, ctx.transposed = (key, slices, width, adjoint), (key, slices, values.shape[-1], not adjoint)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Linear.apply(gradient, *ctx.transposed), None, None, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Linear.apply(tangent, *ctx.same)

    @staticmethod
    def vmap(info: Any, axes: tuple[Any, ...], values: Tensor, *how: Any) -> tuple[Tensor, int]:
        return _Linear.apply(values.movedim(axes[0], 0), *how), 0


def _is_differentiated(values: Tensor) -> bool:
    """Return whether autograd, in either mode, or one of `torch.func`'s transforms may follow these values."""
    if (values.requires_grad and torch.is_grad_enabled()) or torch._C._are_functorch_transforms_active():
        return True
    return unpack_dual(values).tangent is not None


def _is_plain(values: Tensor) -> bool:
    """Return whether these are ordinary values on the CPU, whose operations no tracer or mode is recording."""
    ordinary = (
        type(values) is Tensor and values.is_cpu and not values.is_neg() and not torch._is_functional_tensor(values)
    )
    return ordinary and not (
        torch._C._len_torch_dispatch_stack() or has_torch_function_unary(values) or torch.jit.is_tracing()
    )


def project(values: Tensor, key: str, slices: int, width: int, adjoint: bool) -> Tensor:
    """Apply the operator that has this key. Autograd and the dispatcher are slow, so they are spared if they can be."""
    if torch.compiler.is_compiling() or _is_differentiated(values):
        return _Linear.apply(values, key, slices, width, adjoint)
    return (_project if _is_plain(values) else _Linear.forward)(values, key, slices, width, adjoint)


# `apply` asks for this in every call.
_Linear.forward.__signature__ = inspect.signature(_Linear.forward)  # type: ignore[attr-defined]
