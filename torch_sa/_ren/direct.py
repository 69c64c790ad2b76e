"""Free parameters whose every value gives a well-posed network, and if asked a contracting or Lipschitz one.

These are the direct parameterisations of Revay, Wang and Manchester. With L = diag(multiplier), slopes in [0, s] and
F = E A, the network contracts at the rate r in the metric E' P^-1 E if

        [ E + E' - P / r^2    -C1' L                      F'     ]
    H = [ -L C1               2 L / s - L D11 - D11' L    B1' E' ]
        [ F                   E B1                        P      ]

is positive definite. So H is built as X' X plus a margin, and the matrices are read off its blocks. Well-posedness
alone needs only the middle block. A Lipschitz bound adds a positive semidefinite term to H before it is read.
"""

import math

import torch
from torch import Tensor, nn

from torch_sa._ren.matrices import AXES, Sizes
from torch_sa._ren.neurons import Neurons
from torch_sa.functional import sa_softplus

# Each diagonal entry of H exceeds what is needed by this share of its row, about 80 float32 roundings.
_MARGIN = 1e-5
# The share of the allowed contraction rate that a new network's state keeps in a step.
_MEMORY = 0.7


class Direct(nn.Module):
    """The free parameters. One that shares a matrix's name is that matrix, or with a guarantee a multiple of it."""

    def __init__(
        self, sizes: Sizes, acyclic: bool, contraction: float | None, lipschitz: float | None, keep_origin: bool
    ) -> None:
        super().__init__()
        self.sizes, self.acyclic, self.keep_origin = sizes, acyclic, keep_origin
        self.contraction, self.lipschitz = contraction, lipschitz
        self._held = sizes.states if contraction is not None or lipschitz is not None else 0
        derived = {"D11", *(("A", "B1", "C1") if self._held else ()), *(("bx", "by") if keep_origin else ())}
        self._direct = [name for name in AXES if name not in derived]
        shapes = {name: sizes.shape(name) for name in self._direct}
        shapes["X"] = (2 * self._held + sizes.neurons,) * 2
        shapes["state_skew"] = (self._held,) * 2
        if not acyclic:
            shapes |= {"neuron_skew": (sizes.neurons,) * 2, "self_feedback": (sizes.neurons,)}
        for name, shape in shapes.items():
            if math.prod(shape):
                self.register_parameter(name, nn.Parameter(torch.empty(shape)))
        self.reset_parameters()

    def extra_repr(self) -> str:
        options = ("acyclic", "contraction", "lipschitz", "keep_origin")
        return ", ".join(f"{name}={getattr(self, name)}" for name in options)

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Start with mild feedback, a state that fades slowly, and outputs about as large as `nn.Linear` gives."""
        for name, parameter in self.named_parameters(recurse=False):
            if name in ("bx", "by", "D22", "state_skew", "self_feedback"):
                parameter.zero_()
            elif name == "bv":
                parameter.uniform_(-0.5, 0.5)
            elif name in ("X", "A", "neuron_skew"):
                parameter.normal_(std=0.15 / math.sqrt(len(parameter)))
            elif self.lipschitz is None:
                bound = (0.3 if name == "B1" else 1.0) / math.sqrt(parameter.shape[1])
                parameter.uniform_(-bound, bound)
            else:
                parameter.normal_(std=0.7 / math.sqrt(max(parameter.shape) * max(self.lipschitz, 1.0)))
            if name == "A":
                parameter.diagonal().add_(_MEMORY)
            if name == "X":
                parameter.diagonal().add_(1.0)
                if held := self._held:
                    rate = self.contraction or 1.0
                    parameter[:held, -held:].diagonal().add_(_MEMORY)
                    parameter[-held:, -held:].diagonal().sub_(1 - math.sqrt(1 - _MEMORY**2))
                    parameter[:, -held:] *= rate

    def forward(self, neurons: Neurons) -> tuple[dict[str, Tensor], Tensor]:
        """The explicit matrices in the parameters' dtype, and the multiplier in float64."""
        free = {name: getattr(self, name) for name in self._parameters}
        like = free["D22"]
        if torch.finfo(like.dtype).bits < 32:
            raise TypeError(f"{like.dtype} is too coarse to keep a layer well-posed; use float32 under torch.autocast")
        matrices = {name: free[name] if name in free else like.new_zeros(self.sizes.shape(name)) for name in AXES}
        slopes = neurons.slopes(like.device)
        H = _gram(free["X"].double()) if "X" in free else slopes.new_zeros(0, 0)
        if self.lipschitz is not None:
            H = self._bound_gain(H, matrices, self.lipschitz)
        H = H + torch.diag(_MARGIN * (1 + H.abs().sum(1)))
        middle = slice(self._held, self._held + self.sizes.neurons)
        matrices["D11"], multiplier = _feedback(H[middle, middle], slopes, free)
        if self.lipschitz is not None:
            matrices["D12"] = matrices["D12"] / multiplier[:, None]
        if self._held:
            self._read_dynamics(H, multiplier, free["state_skew"].double(), matrices)
        if self.keep_origin and self.sizes.neurons:
            _keep_origin(matrices, neurons)
        return {name: matrix.to(like.dtype) for name, matrix in matrices.items()}, multiplier

    def _bound_gain(self, H: Tensor, matrices: dict[str, Tensor], gain: float) -> Tensor:
        """Add to H what a gain of 1 needs, then scale inputs and outputs by the root of the gain.

        With D22 = Z R^-1 and R' R = k I + Z' Z, the inverse of I - D22' D22 is R R' / k. On return, `matrices` holds
        E B2 and L D12 in place of B2 and D12.
        """
        B2, C2, D12, D21, Z = (matrices[name].double() for name in ("B2", "C2", "D12", "D21", "D22"))
        k = 1 + _MARGIN * Z.square().sum()
        R = torch.linalg.cholesky_ex(Z.T @ Z + k * torch.eye(Z.shape[1], device=Z.device), upper=True).L
        D22 = torch.linalg.solve_triangular(R, Z, upper=True, left=False)
        cross = torch.cat([-D22.T @ C2, -D22.T @ D21 - D12.T, B2.T], 1)
        output = torch.cat([C2, D21, torch.zeros_like(C2)], 1)
        root = math.sqrt(gain)
        matrices.update(B2=root * B2, D12=root * D12, C2=root * C2, D21=root * D21, D22=gain * D22)
        return H + _gram(R.T @ cross) / k + _gram(output)

    def _read_dynamics(self, H: Tensor, multiplier: Tensor, skew: Tensor, matrices: dict[str, Tensor]) -> None:
        held, rate = self._held, self.contraction or 1.0
        E = (H[:held, :held] + H[-held:, -held:] / rate**2 + skew - skew.T) / 2
        implicit = {"A": H[-held:, :held], "B1": H[-held:, held:-held]}
        if self.lipschitz is not None:
            implicit["B2"] = matrices["B2"]
        inverse = torch.linalg.inv_ex(E).inverse
        matrices.update({name: inverse @ matrix for name, matrix in implicit.items()})
        matrices["C1"] = -H[held:-held, :held] / multiplier[:, None]


def _gram(X: Tensor) -> Tensor:
    return X.T @ X


def _feedback(H: Tensor, slopes: Tensor, free: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """A D11 and a multiplier with 2 L / s - L D11 - D11' L >= H: strictly lower triangular unless a skew is free."""
    if "neuron_skew" not in free:
        multiplier = slopes * H.diagonal() / 2
        return H.tril(-1) / -multiplier[:, None], multiplier
    skew = free["neuron_skew"].double()
    skew = skew - skew.T
    extra = _MARGIN * skew.abs().sum(1)
    diagonal = H.diagonal() + extra
    scale = diagonal * (sa_softplus(free["self_feedback"].double(), 1.0) + _MARGIN)
    multiplier = slopes * scale / 2
    return (torch.diag((1 - _MARGIN) * scale - extra) - H - skew) / (2 * multiplier[:, None]), multiplier


def _keep_origin(matrices: dict[str, Tensor], neurons: Neurons) -> None:
    """Take the free bv as the pre-activation at the origin, and choose the biases that make it so."""
    v = matrices["bv"].double()
    w = neurons(v)
    matrices["bv"] = v - matrices["D11"] @ w
    matrices["bx"] = -(matrices["B1"].double() @ w)
    matrices["by"] = -(matrices["D21"].double() @ w)
