"""Peaceman-Rachford splitting for v = D activation(v) + b, which contracts on every well-posed layer.

With S the middles of the slopes' ranges and M = (I - D S)^-1, a sweep adds M F(v) to v, where F is the residual. The
same sweep is v = M b + M D (activation(v) - S v), with one matrix product instead of two. That quick form has the
rounding of M in its fixed point, so each run of sweeps ends in the first form, and only F decides what is finished.
With a strictly triangular D a sweep adds F(v) itself, and n - 1 of them are exact.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

Elementwise = Callable[[Tensor], Tensor]

_SWEEPS_PER_CHECK = 8
# Whole steps are fastest under mild feedback. After the first check they are shortened, to damp oscillation.
_RELAXATION = 0.9
# The logarithm of the residual, in units of its rounding, below which the quick form is too coarse to help.
_NEARLY_DONE = 3.0


def rounding(size: Tensor, dtype: torch.dtype) -> Tensor:
    """The residual that rounding explains, given the summed sizes of its terms. Overwrites `size`."""
    info = torch.finfo(dtype)
    size.add_(size.amax(-1, keepdim=True), alpha=math.sqrt(info.eps)).clamp_(info.tiny / info.eps, info.max)
    return size.mul_(_tolerance(size.shape[-1], dtype))


def _tolerance(n: int, dtype: torch.dtype) -> float:
    return (2 + math.sqrt(n) / 4) * torch.finfo(dtype).eps


class Splitting(NamedTuple):
    """D, the diagonal of S, and M unless D is strictly triangular."""

    feedback: Tensor
    centres: Tensor
    inverse: Tensor | None

    @classmethod
    def of(cls, feedback: Tensor, slopes: Tensor) -> "Splitting":
        centres = (slopes / 2).to(feedback)
        if not (feedback.triu().count_nonzero() and feedback.tril().count_nonzero()):
            return cls(feedback, centres, None)
        matrix = feedback * -centres
        matrix.diagonal().add_(1)
        return cls(feedback, centres, torch.linalg.inv_ex(matrix).inverse)

    def transposed(self) -> "Splitting":
        """The splitting of D', which needs no second inverse."""
        inverse = None if self.inverse is None else self.inverse.T * (self.centres / self.centres[:, None])
        return Splitting(self.feedback.T, self.centres, inverse)

    def run(
        self, activation: Elementwise, offset: Tensor, centred: Elementwise | None = None
    ) -> tuple[Tensor, Tensor, Tensor | None]:
        """Sweep for as long as that pays. Returns v, w, and a mask of the unfinished rows if there are any.

        `centred` is activation(v) - S v, where the caller knows a shorter way to it.
        """
        if self.inverse is None:
            return self._run_triangular(activation, offset)
        n, transposed, inverse = len(self.feedback), self.feedback.T, self.inverse.T
        centred = centred or (lambda v: torch.addcmul(activation(v), v, self.centres, value=-1))
        base, mixing = offset @ inverse, transposed @ inverse
        digits = -math.log(_tolerance(n, offset.dtype))
        v, done, sweeps, remaining = base, 0, _SWEEPS_PER_CHECK, digits
        while True:
            quick = sweeps - math.ceil(sweeps / 8) if remaining > _NEARLY_DONE else 0
            for _ in range(quick):
                image = torch.addmm(base, centred(v), mixing)
                v = image.lerp_(v, 1 - _RELAXATION) if done else image
            for _ in range(sweeps - quick):
                residual = torch.addmm(offset, activation(v), transposed).sub_(v)
                v = torch.addmm(v, residual, inverse, alpha=_RELAXATION if done else 1.0)
            w, done = activation(v), done + sweeps
            error = self._error(offset, v, w)
            if float(error.max()) <= 1:
                return v, w, None
            # Extrapolate the typical unfinished row's progress, and leave if Newton's method would be cheaper.
            unfinished = ~(error <= 1)
            remaining = float(error[unfinished].log().median())
            needed = done * (remaining + 2) / (digits - remaining) if remaining < digits else math.inf
            if done + needed > 64 + 4 * n:
                return v, w.clone(), unfinished
            sweeps = min(math.ceil(needed) + 1, 4 * done)

    def _run_triangular(self, activation: Elementwise, offset: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        n, transposed = len(self.feedback), self.feedback.T
        v, w, done = offset, activation(offset), 0
        sweeps = n - 1 if n <= 2 * _SWEEPS_PER_CHECK else _SWEEPS_PER_CHECK
        while True:
            for _ in range(sweeps):
                v = torch.addmm(offset, w, transposed)
                w = activation(v)
            done += sweeps
            if done >= n - 1 and math.isfinite(v.sum()):
                return v, w, None
            error = self._error(offset, v, w)
            if float(error.max()) <= 1:
                return v, w, None
            if done >= n - 1:
                return v, w.clone(), ~(error <= 1)
            sweeps = min(_SWEEPS_PER_CHECK // 2 + done // 4, n - 1 - done)

    def _error(self, offset: Tensor, v: Tensor, w: Tensor) -> Tensor:
        """Each row's largest residual, in units of what rounding explains."""
        residual = torch.addmm(offset, w, self.feedback.T).sub_(v).abs_()
        size = offset.abs().addmm_(w.abs(), self.feedback.T.abs()).add_(v.abs())
        return residual.div_(rounding(size, offset.dtype)).amax(-1)
