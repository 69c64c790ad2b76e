"""The solution of w = activation(D w + b), for a batch of offsets b.

Both stages drive the residual F(v) = D activation(v) + b - v of the pre-activation v to zero. A row is finished when
each entry of F is within rounding of the terms that it sums. Splitting goes first, since a sweep costs one or two
matrix products for the whole batch. The rows on which it is slow go to Newton's method, which factors a matrix for
each.
"""

import math

import torch
from torch import Tensor

from torch_sa._ren.splitting import Elementwise, Splitting, rounding

_CORRECTIONS = 4
_JACOBIAN_ENTRIES = 2**22


def solve(
    activation: Elementwise,
    feedback: Tensor,
    offset: Tensor,
    slopes: Tensor,
    multiplier: Tensor,
    *,
    splitting: Splitting | None = None,
    centred: Elementwise | None = None,
) -> Tensor:
    """The w of shape (..., n) with w = activation(w @ feedback.T + offset), without gradients.

    `activation` takes float32 or float64 tensors of shape (rows, n), autograd can differentiate it, and its slopes in
    column i lie in [0, slopes[i]]. With L = diag(multiplier), 2 L / slopes - L feedback - feedback' L must be positive
    definite. A row whose offset is not finite gives NaN. Any other row converges or raises RuntimeError.
    A caller may pass the `splitting` of this feedback and these slopes, and `centred` for its `run`.
    """
    dtype = torch.promote_types(offset.dtype, feedback.dtype)
    if offset.numel() == 0:
        return torch.zeros_like(offset, dtype=dtype)
    with torch.no_grad(), torch.autocast(offset.device.type, enabled=False):
        rows, broken = _finite_rows(offset, dtype)
        feedback = feedback.to(rows.dtype)
        v, w, unfinished = (splitting or Splitting.of(feedback, slopes)).run(activation, rows, centred)
        if unfinished is not None:
            weights = (multiplier.double() * slopes).sqrt()
            start = torch.where(v.isfinite(), v, rows)
            for part in _parts(unfinished, len(feedback)):
                w[part] = _newton(activation, feedback, rows[part], start[part], weights / weights.max()).to(w.dtype)
        if (unfinished is not None or w.dtype != dtype) and not w.to(dtype).isfinite().all():
            raise RuntimeError(f"the equilibrium overflows {dtype}; use smaller inputs or a wider dtype")
        return _restore(w, broken, offset, dtype)


def solve_adjoint(slope: Tensor, splitting: Splitting, gradient: Tensor) -> Tensor:
    """The u with u = slope * (u @ feedback + gradient): a gradient in w carried back to the offset.

    `slope` holds the activation's slope at the solution, and has the shape of `gradient`.
    """
    with torch.no_grad(), torch.autocast(gradient.device.type, enabled=False):
        rows, broken = _finite_rows(gradient, slope.dtype)
        gains, feedback = slope.reshape(rows.shape), splitting.feedback.T
        _, u, unfinished = splitting.transposed().run(gains.mul, rows, (gains - splitting.centres).mul)
        if unfinished is not None:
            for part in _parts(unfinished, len(feedback)):
                gain = gains[part].double()
                u[part] = (gain * _solve_linearised(feedback.double(), gain, rows[part].double())).to(u.dtype)
        return _restore(u, broken, gradient, gradient.dtype)


def value_and_slope(activation: Elementwise, v: Tensor) -> tuple[Tensor, Tensor]:
    """The activation and its derivative at v, both detached, whatever the caller's gradient mode."""
    with torch.inference_mode(False), torch.enable_grad():
        point = v.detach().clone().requires_grad_()
        value = activation(point)
        (slope,) = torch.autograd.grad(value.sum(), point)
    return value.detach(), slope


def _finite_rows(offset: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
    """The offset as a matrix in at least float32 with zeros for its rows that are not finite, and those rows if any."""
    rows = offset.reshape(-1, offset.shape[-1]).to(torch.promote_types(dtype, torch.float32))
    if math.isfinite(rows.sum()):
        return rows, None
    broken = ~rows.isfinite().all(-1, keepdim=True)
    return rows.masked_fill(broken, 0.0), broken


def _restore(rows: Tensor, broken: Tensor | None, like: Tensor, dtype: torch.dtype) -> Tensor:
    return (rows if broken is None else rows.masked_fill(broken, math.nan)).to(dtype).reshape(like.shape)


def _parts(chosen: Tensor, n: int) -> tuple[Tensor, ...]:
    """The chosen rows' indices, in groups whose Jacobians fit in a fixed amount of memory."""
    return chosen.nonzero()[:, 0].split(max(1, _JACOBIAN_ENTRIES // n**2))


def _solve_linearised(feedback: Tensor, slope: Tensor, right: Tensor) -> Tensor:
    """For each row, the d with (I - feedback diag(slope)) d = right."""
    jacobian = feedback * -slope[:, None, :]
    jacobian.diagonal(dim1=1, dim2=2).add_(1)
    return torch.linalg.solve_ex(jacobian, right).result


def _newton(activation: Elementwise, feedback: Tensor, offset: Tensor, start: Tensor, weights: Tensor) -> Tensor:
    """Newton's method with continuation, in float64, to the precision of the offset's dtype.

    F is invertible with a Lipschitz inverse, so the path on which F shrinks along a straight line leads from any point
    to the solution. Each row has an anchor, the best point so far, and a stride h. It takes a few undamped steps
    towards the point where F = (1 - h) F(anchor). If the residual falls by h / 2 the anchor moves and the stride
    grows; if not, the row returns with a shorter one. Unlike a line search, this turns corners at an activation's kink.
    """
    dtype, n = offset.dtype, len(feedback)
    feedback, offset, v = feedback.double(), offset.double(), start.double()
    solution, rows = torch.empty_like(v), torch.arange(len(v), device=v.device)
    anchor, anchor_residual, anchor_slope = v, torch.zeros_like(v), torch.zeros_like(v)
    best, stride, tries = (torch.full_like(v[:, :1], value) for value in (math.inf, 1.0, 0.0))
    for _ in range(10_000 + 100 * n * n):
        w, slope = value_and_slope(activation, v)
        residual = torch.addmm(offset, w, feedback.T) - v
        size = torch.addmm(offset.abs() + v.abs(), torch.maximum(w.abs(), (slope * v).abs()), feedback.T.abs())
        excess = (residual.abs() - rounding(size, dtype)).clamp(min=0)
        merit = (excess * weights).sum(-1, keepdim=True)

        moved = merit < (1 - stride / 2) * best
        anchor, best = torch.where(moved, v, anchor), torch.where(moved, merit, best)
        anchor_residual = torch.where(moved, residual, anchor_residual)
        anchor_slope = torch.where(moved, slope, anchor_slope)
        back = ~moved & (tries >= _CORRECTIONS)
        stride = torch.where(moved, (2 * stride).clamp(max=1), torch.where(back, stride / 4, stride))
        tries = torch.where(moved | back, 1.0, tries + 1)
        v, slope = torch.where(back, anchor, v), torch.where(back, anchor_slope, slope)
        gap = torch.where(back, anchor_residual, residual) - (1 - stride) * anchor_residual

        finished = (excess == 0).all(-1)
        if finished.any():
            solution[rows[finished]] = w[finished]
            if finished.all():
                return solution
            state = (rows, offset, v, slope, gap, anchor, anchor_residual, anchor_slope, best, stride, tries)
            rows, offset, v, slope, gap, anchor, anchor_residual, anchor_slope, best, stride, tries = (
                tensor[~finished] for tensor in state
            )
        if stride.min() < 1e-20:
            break
        v = v + _solve_linearised(feedback, slope, gap)
    raise RuntimeError(
        f"the equilibrium solver did not converge on {len(rows)} of its inputs. Either the layer is not well-posed "
        "(D11 is not finite, or breaks 2 L / s - L D11 - D11' L > 0), or the solution overflows"
    )
