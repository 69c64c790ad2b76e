"""A budget of counted work in place of a time limit, so that a test does the same on every machine."""

from contextlib import contextmanager
from unittest.mock import patch

from verify._runtime.deadline import OutOfTime
from verify._work import SECOND, Work


@contextmanager
def budget(seconds):
    """Each search in the block ends as at its time limit, once it has paid for so many seconds of one core.

    The block gets a function that gives the seconds paid in all.
    """
    pay, starts = Work.pay, {}

    def limited(work, units):
        start = starts.setdefault(work, work.units)
        pay(work, units)
        if work.units - start > seconds * SECOND:
            raise OutOfTime

    with patch.object(Work, "pay", limited):
        yield lambda: sum(work.units - start for work, start in starts.items()) / SECOND
