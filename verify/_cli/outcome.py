"""How a command ends, in words for people, as a record for programs, and as an exit code."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any

from verify._model.names import plain


class Status(IntEnum):
    CERTIFIED = 0
    NOT_CERTIFIED = 1
    BAD_INPUT = 2
    CRASHED = 3
    REFUTED = 4
    INTERRUPTED = 130
    WRITTEN = -1

    @property
    def exit_code(self) -> int:
        return 0 if self is Status.WRITTEN else self.value


class BadInput(Exception):
    """A fault that the user can correct. Any other exception is a crash."""


@contextmanager
def reading(source: object = None) -> Iterator[None]:
    """Within this block the library's refusals are the fault of the input, which they are prefixed with if given."""
    prefix = "" if source is None else f"{source}: "
    try:
        yield
    except OSError as error:
        if is_refusal_of_the_host(error):
            raise
        raise BadInput(f"{prefix}cannot read {error.filename or 'it'}: {error.strerror or error}") from None
    except MemoryError as error:
        raise BadInput(f"{prefix}it does not fit in the memory at hand" + f": {error}" * bool(str(error))) from None
    except (ValueError, TypeError, ModuleNotFoundError) as error:
        raise BadInput(f"{prefix}{error}") from None


def is_refusal_of_the_host(error: BaseException) -> bool:
    """The library's own one-line refusal, as where executable memory is denied. It is about no file."""
    return isinstance(error, PermissionError) and error.errno is None


def remark(text: object) -> None:
    """One line on standard error."""
    print(f"torch-sa: {plain(str(text))}", file=sys.stderr, flush=True)


@dataclass(frozen=True)
class Outcome:
    """`text` is for standard output, and is empty without a verdict."""

    status: Status
    reason: str
    text: str = ""
    details: dict[str, Any] = field(default_factory=dict)

    @property
    def record(self) -> dict[str, Any]:
        """What `--json` prints. Strict JSON has no NaN or infinity, so they become null."""
        verdict = {"status": self.status.name.lower(), "certified": self.status is Status.CERTIFIED}
        return verdict | {"reason": self.reason} | {key: _strict(value) for key, value in self.details.items()}


def _strict(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_strict, value))
    if isinstance(value, dict):
        return {key: _strict(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value
