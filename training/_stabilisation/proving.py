"""A proof that is given up once it is unlikely to finish, so that the time goes to training."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from training._interruption import ran_out_of_time
from verify import Answer

# The shares of its time after which a proof is looked at. Each look traces the loop again, so none comes before 3 s.
_LOOKS, _SOONEST = (1 / 8, 1 / 4, 1 / 2), 3.0
# The work is hoped to grow with the box's volume, but within these powers of its width. Many states take higher ones.
_POWERS = 2, 4


def answers_while_promising(prove: Callable[..., Answer], seconds: float) -> Iterator[Answer]:
    """Ever better answers of one search by `reach`, which takes at most so long in all."""
    looks, used = [share * seconds for share in _LOOKS if share * seconds >= _SOONEST], 0.0
    for until in [*looks, seconds]:
        yield (answer := prove(time_limit=until - used))
        if not (ran_out_of_time(answer) and _may_finish(answer, seconds / until)):
            return
        prove, used = partial(prove, resume=answer), until


def _may_finish(answer: Answer, factor: float) -> bool:
    """Whether the whole box may be proved in this factor of the time so far. Before a first box, nothing tells."""
    widths = np.ptp(answer.initial, axis=1)
    if answer.box is None or not widths.any():
        return True
    share = np.ptp(answer.box, axis=1).sum() / widths.sum()
    return bool(share == 0 or factor * share ** np.clip(np.count_nonzero(widths), *_POWERS) >= 1)
