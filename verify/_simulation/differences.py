"""A loop's Jacobians by forward differences."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from torch_sa._shared import Floats


@np.errstate(all="ignore")
def bending_axes(step: Callable[[Floats], Floats], states: Floats, axes: Floats, quantile: float = 1.0) -> Floats:
    """The axes, turned to those of the Jacobian's variation. Cells along them need be thin only where the loop bends.

    No state counts for more than this `quantile` of them, so that a few beside a pole or across a jump do not decide.
    """
    slopes = (step(states[:, None] + 1e-4 * axes.T) - step(states)[:, None]) @ np.linalg.inv(axes).T
    slopes = np.nan_to_num(slopes - np.nanmedian(slopes, axis=0), posinf=0, neginf=0)
    sizes = np.linalg.norm(slopes, axis=(1, 2), keepdims=True)
    slopes *= np.minimum(1, np.quantile(sizes, quantile) / np.maximum(sizes, 1e-300))
    return axes @ np.linalg.eigh(np.einsum("pai,pbi->ab", slopes, slopes))[1]
