"""The Lyapunov candidate that guides tuning. The proof does not use it."""

from __future__ import annotations

import torch
from torch import Tensor, nn

_WIDTH, _FEATURES = 32, 8


class Candidate(nn.Module):
    """V(x) = |A z|^2 + |g(z) - g(0)|^2 with a network g, and z the offset from the equilibrium.

    z is scaled so that the given states fill about the unit ball. The output is log V, so the candidate's region is
    where that is negative, and a difference is a rate of decrease at any distance from the equilibrium.
    """

    def __init__(self, centre: Tensor, states: Tensor) -> None:
        super().__init__()
        offsets, n = states - centre, states.shape[1]
        frame = torch.linalg.cholesky((n + 2) * offsets.T @ offsets / len(offsets))
        self.centre, self.whitening = centre, torch.linalg.inv(frame).T
        self.quadratic = nn.Parameter(torch.eye(n))
        self.network = nn.Sequential(
            nn.Linear(n, _WIDTH), nn.Tanh(), nn.Linear(_WIDTH, _WIDTH), nn.Tanh(), nn.Linear(_WIDTH, _FEATURES)
        )

    def forward(self, states: Tensor) -> Tensor:
        z = ((torch.cat([self.centre, states]) - self.centre) @ self.whitening).to(self.quadratic)
        features = torch.cat([z @ self.quadratic, self.network(z)], dim=1)
        return ((features[1:] - features[0]).square().sum(dim=1) + 1e-12).log().to(states)
