"""Words for an error that the user's own code raised."""

from __future__ import annotations

import re
import traceback
from collections.abc import Sequence

from torch_sa._trace.errors import TraceError
from torch_sa._trace.subject import Subject

_SIZE_ERRORS = (RuntimeError, IndexError, ValueError, AssertionError)
_SIZE_WORDS = re.compile(r"shape|\bsize|_size|dimension|out of bounds|values to unpack|broadcast|should contain \d")


class Misfit(Exception):
    """The callable returned something of the wrong form. The message completes "the controller ..."."""


def explain(subject: Subject, failure: Exception, sizes: Sequence[int], *, has_run: bool) -> TraceError:
    """The error with the layer that raised it. If the subject `has_run` on these sizes, they are not the cause."""
    if isinstance(failure, Misfit):
        return TraceError(f"the {subject.role} {failure}")
    place = subject.place([frame for frame, _ in traceback.walk_tb(failure.__traceback__)])
    # TorchScript quotes the source code before the cause.
    cause = str(failure).strip().rpartition("\n")[2] if "TorchScript" in str(failure) else str(failure)
    error = f"{type(failure).__name__}: {cause}"
    if has_run:
        return TraceError(f"{place} runs on some inputs and fails on others, or in a batch of another length. {error}")
    if isinstance(failure, _SIZE_ERRORS) and _SIZE_WORDS.search(cause):
        given = " and ".join(map(str, sizes))
        return TraceError(
            f"{place} fails when the {subject.role} is given {given} values for each point. Check the sizes. {error}"
        )
    return TraceError(f"{place} fails when it is called with torch tensors. {error}")
