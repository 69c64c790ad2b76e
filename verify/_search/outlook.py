"""Whether more time would help, from how a result has grown with the work."""

from __future__ import annotations

from verify._search import reasons
from verify._work import SECOND

# A result that has grown by this factor in the last half of the work is still growing, but a short search shows
# nothing. Both are round guesses.
_GAIN, _TELLING = 1.05, 5 * SECOND


class Growth:
    """The size of the best result, and the work at which each was reached."""

    def __init__(self, size: float = 0.0) -> None:
        self._sizes = [(0, max(size, 0.0))]

    def note(self, work: int, size: float) -> None:
        if size > self._sizes[-1][1]:
            self._sizes.append((work, size))

    def advice(self, work: int, subject: str, remedy: str | None) -> str:
        """For a search that has a result, and was stopped after so much work."""
        before, now = max(size for then, size in self._sizes if then <= work / 2), self._sizes[-1][1]
        if now >= _GAIN * before:
            return reasons.still_growing(subject, now / before - 1 if before else None)
        if work < _TELLING:
            return reasons.TOO_SHORT
        return reasons.hardly_growing(subject, now / before - 1, remedy)
