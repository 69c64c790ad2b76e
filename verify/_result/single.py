"""What the verdicts that rest on one certificate share."""

from __future__ import annotations

import os
from abc import abstractmethod
from dataclasses import fields
from functools import cached_property
from typing import Any, Generic, Protocol, TypeVar

from verify._check.meter import Meter
from verify._model.loop import ClosedLoop
from verify._model.specification import Specification
from verify._result.rechecking import rechecked
from verify._result.report import Verdict
from verify._result.storage.file import Contents, write_certificate


class _Passed(Protocol):
    @property
    def certificate(self) -> Any: ...

    @property
    def meter(self) -> Meter: ...


Passed = TypeVar("Passed", bound=_Passed)


class SingleProof(Verdict, Generic[Passed]):
    """`_proof` is what the checker returned, or None. In a pickle it is the bare certificate, to be checked again."""

    _specification: Specification
    _proof: Any

    @abstractmethod
    def _check(self, certificate: Any) -> Passed: ...

    @cached_property
    def _checked(self) -> Passed | None:
        is_bare = self._proof is not None and self._proof is self._certificate
        return rechecked(self._check, self._proof) if is_bare else self._proof

    @property
    def _certificate(self) -> Any:
        return getattr(self._proof, "certificate", self._proof)

    def __reduce__(self) -> tuple[Any, ...]:
        names = (each.name for each in fields(self))  # type: ignore[arg-type]
        return type(self), tuple(self._certificate if name == "_proof" else getattr(self, name) for name in names)

    @property
    def _loop(self) -> ClosedLoop:
        return self._specification.model

    @property
    def _has_findings(self) -> bool:
        return self._checked is not None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the certificate atomically, for `load` to check again. If nothing is certified, raise ValueError."""
        if self._checked is None:
            raise ValueError(f"nothing was certified: {self.reason}")
        write_certificate(Contents(self._checked.certificate, self._notes, self._names), path, self._checked.meter)
