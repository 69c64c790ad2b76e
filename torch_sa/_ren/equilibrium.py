"""The solution of an equilibrium equation as one differentiable operation."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import handle_torch_function, has_torch_function

from torch_sa._ren import acyclic, solver
from torch_sa._ren.neurons import Neurons
from torch_sa._ren.splitting import Splitting
from torch_sa.functional import _is_batched, _is_transformed


def equilibrium(offset: Tensor, feedback: Tensor, multiplier: Tensor, activations: Sequence[nn.Module]) -> Tensor:
    """The w of shape (..., n) with w[i] = activations[i](feedback[i] @ w + offset[i]).

    With L = diag(multiplier) and s the activations' slope limits, 2 L / s - L feedback - feedback' L must be positive
    definite. Gradients in `offset` and `feedback` come from the implicit function theorem.
    """
    if has_torch_function((offset, feedback, multiplier)):
        return handle_torch_function(
            equilibrium, (offset, feedback, multiplier), offset, feedback, multiplier, activations
        )
    # The number of iterations depends on the data, so a compiler has to leave the solver out of its graph.
    run = torch.compiler.disable(_equilibrium) if torch.compiler.is_compiling() else _equilibrium
    return run(offset, feedback, multiplier.detach(), activations)


def _equilibrium(offset: Tensor, feedback: Tensor, multiplier: Tensor, activations: Sequence[nn.Module]) -> Tensor:
    n = len(activations)
    if offset.shape[-1:] != (n,) or feedback.shape != (n, n) or multiplier.shape != (n,):
        shapes = ", ".join(str(tuple(tensor.shape)) for tensor in (offset, feedback, multiplier))
        raise ValueError(f"{n} activations do not fit an offset, feedback and multiplier of shapes {shapes}")
    if torch.jit.is_tracing():
        raise RuntimeError("torch.jit.trace cannot record an equilibrium layer, whose iterations depend on the input")
    dtype = torch.promote_types(offset.dtype, feedback.dtype)
    if offset.numel() == 0:
        return offset.to(dtype)
    working = torch.promote_types(dtype, torch.float32)
    offset, feedback, neurons = offset.to(working), feedback.to(working), Neurons(activations)
    run = _through_newton if _is_transformed(offset) or _is_transformed(feedback) else _Implicit.apply
    with torch.autocast(offset.device.type, enabled=False):
        return run(offset, feedback, multiplier, neurons).to(dtype)


class _Implicit(torch.autograd.Function):
    """Eager reverse mode. Nothing of the iterations is kept."""

    @staticmethod
    def forward(ctx: Any, offset: Tensor, feedback: Tensor, multiplier: Tensor, neurons: Neurons) -> Tensor:
        ctx.neurons, ctx.splitting = neurons, None
        w = None if feedback.triu().count_nonzero() else acyclic.substitute(neurons, feedback, offset)
        if w is None:
            slopes = neurons.slopes(offset.device)
            ctx.splitting = Splitting.of(feedback.detach(), slopes)
            centred = neurons.centred(offset)
            w = solver.solve(neurons, feedback, offset, slopes, multiplier, splitting=ctx.splitting, centred=centred)
        ctx.save_for_backward(offset, feedback, w)
        return w

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor | None, None, None]:
        offset, feedback, w = ctx.saved_tensors
        with torch.autocast(offset.device.type, enabled=False):
            v = w @ feedback.T + offset
            # Under vmap the solver could not look at its residual.
            if torch.is_grad_enabled() or _is_batched(gradient):
                _, slope, jacobian = _linearise(ctx.neurons, feedback, v)
                u = slope * torch.linalg.solve(jacobian.mT, gradient[..., None])[..., 0]
            else:
                slope = ctx.neurons.slope(v)
                if ctx.splitting is None:
                    u = acyclic.substitute_adjoint(slope, feedback, gradient)
                else:
                    u = solver.solve_adjoint(slope, ctx.splitting, gradient)
            n = len(feedback)
            return u, u.reshape(-1, n).T @ w.reshape(-1, n) if ctx.needs_input_grad[1] else None, None, None


def _linearise(neurons: Neurons, feedback: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The activations at v, their slopes, and I - diag(slopes) feedback, all differentiable."""
    value, pull_back = torch.func.vjp(neurons, v)[:2]
    (slope,) = pull_back(torch.ones_like(v))
    return value, slope, torch.eye(len(feedback), dtype=v.dtype, device=v.device) - slope[..., None] * feedback


def _through_newton(offset: Tensor, feedback: Tensor, multiplier: Tensor, neurons: Neurons) -> Tensor:
    """The solution for `torch.func` and forward mode, which cannot nest a hand-written derivative.

    Newton steps from the detached solution leave its value alone, and k of them have its first 2^k - 1 derivatives.
    """
    w = _Detached.apply(offset.detach(), feedback.detach(), multiplier, neurons)
    for _ in range(2):
        value, _, jacobian = _linearise(neurons, feedback, w @ feedback.T + offset)
        residual = value - w
        w = w + (torch.linalg.inv(jacobian) @ (residual - residual.detach())[..., None])[..., 0]
    return w


class _Detached(torch.autograd.Function):
    """The solver with a rule for vmap."""

    @staticmethod
    def forward(offset: Tensor, feedback: Tensor, multiplier: Tensor, neurons: Neurons) -> Tensor:
        return solver.solve(neurons, feedback, offset, neurons.slopes(offset.device), multiplier)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *inputs: Any) -> tuple[Tensor, int]:
        *tensors, neurons = inputs
        offsets, feedbacks, multipliers = (
            tensor.expand(info.batch_size, *tensor.shape) if dim is None else tensor.movedim(dim, 0)
            for tensor, dim in zip(tensors, in_dims, strict=False)
        )
        if in_dims[1] is None and in_dims[2] is None:
            return _Detached.apply(offsets, *tensors[1:], neurons), 0
        layers = zip(offsets, feedbacks, multipliers, strict=True)
        return torch.stack([_Detached.apply(*layer, neurons) for layer in layers]), 0
