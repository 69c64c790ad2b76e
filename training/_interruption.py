"""Ctrl-C, after which a recipe still returns its weights."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

from torch import nn

from verify import Answer, Result
from verify._shared import OUT_OF_TIME

Verdict = TypeVar("Verdict", Result, Answer)

NO_TIME = 1e-3


class Interrupted(KeyboardInterrupt):
    """Training was interrupted, and `module` holds the weights so far."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module


def unproved(prove: Callable[..., Verdict], controller: nn.Module) -> Verdict:
    """The verdict of `verify` or `reach` on a controller for which the search is not to run."""
    verdict = prove(controller, time_limit=NO_TIME, progress=False)
    return verdict if verdict.certified else replace(verdict, reason="the call was interrupted before any proof")


def was_interrupted(verdict: Result | Answer) -> bool:
    """`verify` and `reach` catch Ctrl-C, which was meant for the recipe too."""
    return "interrupted" in verdict.reason


def ran_out_of_time(verdict: Result | Answer) -> bool:
    return OUT_OF_TIME in verdict.reason
