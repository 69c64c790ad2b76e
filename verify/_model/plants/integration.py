"""The solution of dx/dt = rate(x), in differentiable torch operations, for simulation and training. No proof uses it.

Each row of a batch has its own step length. Dormand and Prince's explicit pair takes the steps, unless the plant is
stiff. Then they are linearly implicit Euler steps, extrapolated to length zero, which keep their order whatever the
error in the Jacobian. So differences will do for that, and no gradient needs to pass through it.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Rate = Callable[[Tensor], Tensor]
# From (rate, x, step lengths) to the next x and an estimate of its error.
Scheme = Callable[[Rate, Tensor, Tensor], tuple[Tensor, Tensor]]

_ORDER = 5  # both schemes' estimates shrink with this power of the step
# At an equilibrium every estimate is zero, so only these limits keep the gradient right: the longest explicit step
# in time constants of the fastest mode, and the fewest implicit steps.
_LONGEST_EXPLICIT, _FEWEST_IMPLICIT = 0.2, 16
_EXPLICIT_ATTEMPTS, _IMPLICIT_ATTEMPTS = 60, 300
# The last attempts are accepted whatever their error, so that a rate that chatters still comes to an end.
_FORCED = 40


def integrate(rate: Rate, x: Tensor, duration: float) -> Tensor:
    """The state after this time, from states of shape (..., n)."""
    left = torch.full_like(x[..., :1], duration)
    if not x.numel():
        return x
    longest = _LONGEST_EXPLICIT / _fastest_mode(_jacobian(rate, x))
    if not (longest * _EXPLICIT_ATTEMPTS < duration).any():
        x, left = _advance(_explicit_step, rate, x, left, longest, _EXPLICIT_ATTEMPTS)
    x, left = _advance(_implicit_step, rate, x, left, left / _FEWEST_IMPLICIT, _IMPLICIT_ATTEMPTS)
    for _ in range(_FORCED if left.any() else 0):
        x = _implicit_step(rate, x, left / _FORCED)[0]
    return x


def _advance(
    scheme: Scheme, rate: Rate, x: Tensor, left: Tensor, longest: Tensor, attempts: int
) -> tuple[Tensor, Tensor]:
    """The states and the time left, after steps that keep the tolerance."""
    length = longest
    for _ in range(attempts):
        if not left.any():
            break
        length = torch.minimum(length, left)
        following, error = scheme(rate, x, length)
        excess = _excess(error.detach(), x.detach(), following.detach())
        # A row that is undefined even after a negligible step ends so.
        is_lost = ~following.isfinite().all(-1, keepdim=True) & (length <= 1e-9 * left)
        taken = torch.where((excess <= 1) | is_lost, length, 0)
        if (taken != length).any():  # repeating the step keeps an overflow in a refused one out of the gradient
            following = scheme(rate, x, taken)[0] if following.requires_grad else following
        x, left = torch.where(taken > 0, following, x), torch.where(is_lost, 0, left - taken)
        length = torch.minimum(length * (0.9 * excess ** (-1 / _ORDER)).clamp(0.05, 5), longest)
    return x, left


def _excess(error: Tensor, before: Tensor, after: Tensor) -> Tensor:
    """Each row's error, as a multiple of what is allowed."""
    tolerance = 1e-9 if error.dtype == torch.float64 else 1e-5
    sizes = torch.maximum(before.abs(), after.abs())
    sizes = sizes + tolerance**0.5 * sizes.amax(-1, keepdim=True) + torch.finfo(error.dtype).tiny
    return (error.abs() / sizes / tolerance).nan_to_num(torch.inf).amax(-1, keepdim=True)


@torch.no_grad()
def _jacobian(rate: Rate, x: Tensor) -> Tensor:
    spacings = torch.finfo(x.dtype).eps ** 0.5 * x.abs().clamp(min=1e-2)
    here, axes = rate(x), torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    changes = torch.stack([rate(x + spacings * axis) - here for axis in axes], -1)
    return (changes / spacings[..., None, :]).nan_to_num(0, 0, 0)


def _fastest_mode(jacobian: Tensor) -> Tensor:
    """An upper bound on the size of the eigenvalues, which depends little on the states' units."""
    size = torch.linalg.matrix_norm(jacobian.double(), keepdim=True).clamp(min=1e-300)
    power = torch.linalg.matrix_power(jacobian / size, 16)
    return (size * torch.linalg.matrix_norm(power, keepdim=True) ** (1 / 16))[..., 0].to(jacobian.dtype)


def _explicit_step(rate: Rate, x: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    from scipy.integrate import RK45

    slopes = [rate(x)]
    for weights in [*RK45.A[1:], RK45.B]:
        following = x + length * _combined(slopes, weights)
        slopes.append(rate(following))
    return following, length * _combined(slopes, RK45.E)


def _combined(slopes: list[Tensor], weights: Sequence[float]) -> Tensor:
    return torch.stack(slopes, -1) @ slopes[0].new_tensor(weights[: len(slopes)])


def _implicit_step(rate: Rate, x: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    jacobian = _jacobian(rate, x)
    row: list[Tensor] = []
    for count in range(1, _ORDER + 1):
        earlier, row = row, [_euler_steps(rate, x, jacobian, length / count, count)]
        for column, coarser in enumerate(earlier, 1):
            row.append(row[-1] + (row[-1] - coarser) * (count - column) / column)
    return x + row[-1], row[-1] - row[-2]


def _euler_steps(rate: Rate, x: Tensor, jacobian: Tensor, length: Tensor, count: int) -> Tensor:
    """How far so many linearly implicit Euler steps move the state."""
    identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
    inverse = torch.linalg.inv_ex(identity - length[..., None] * jacobian).inverse
    move = torch.zeros_like(x)
    for _ in range(count):
        move = move + length * (inverse @ rate(x + move)[..., None])[..., 0]
    return move
