"""The folder that receives a run's files. Whatever bears their names in it is from the latest run."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from verify._cli.outcome import BadInput, remark
from verify._result.answer import Answer
from verify._result.result import Result

_FILES = {"certificate": "certificate.cert", "report": "report.txt", "plot": "region.png"}


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def set_aside(self) -> None:
        """Move an earlier run's files into a new subfolder, and say so."""
        names = [name for name in _FILES.values() if os.path.lexists(self.path / name)]
        if not names:
            return
        with self._writing():
            candidates = (self.path / f"earlier-{number}" for number in count(1))
            earlier = next(candidate for candidate in candidates if not os.path.lexists(candidate))
            earlier.mkdir()
            for name in names:
                (self.path / name).rename(earlier / name)
        remark(f"moved {', '.join(names)} of an earlier run to {earlier}")

    def require_writable(self) -> None:
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.path, buffering=0) as trial:
                trial.write(b"\n")

    def publish(self, result: Result | Answer) -> dict[str, str | None]:
        """Write the result's files, each in one step, and give the path of each that exists."""
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
        self.set_aside()  # another run may have ended meanwhile
        if result._has_findings:
            with self._writing("certificate"):
                result.save(self.path / _FILES["certificate"])
        with self._writing("report"), self._draft("report") as draft:
            draft.write_text(f"{result}\n", encoding="utf-8")
        try:
            with self._draft("plot") as draft:
                _plot(result, draft)
        except Exception as error:  # the verdict stands without its picture
            remark(f"warning: no plot was written: {type(error).__name__}: {error}")
        return {kind: str(file) if (file := self.path / name).exists() else None for kind, name in _FILES.items()}

    @contextmanager
    def _draft(self, kind: str) -> Iterator[Path]:
        """A path to write to, which takes the file's place if the block succeeds."""
        with tempfile.TemporaryDirectory(prefix=".", dir=self.path) as scratch:
            yield (draft := Path(scratch, _FILES[kind]))
            with draft.open("ab") as file:
                os.fsync(file.fileno())
            draft.replace(self.path / draft.name)

    @contextmanager
    def _writing(self, kind: str | None = None) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror or error
            target = self.path / _FILES[kind] if kind else self.path
            raise BadInput(f"cannot write to {target}: {cause}; choose another folder with --output") from None


def _plot(result: Result | Answer, path: Path) -> None:
    from matplotlib.figure import Figure

    # A figure made without pyplot needs no display.
    figure = Figure(figsize=(7, 5), layout="constrained")
    if isinstance(result, Answer):
        result.plot(figure=figure)
    else:
        result.plot(ax=figure.subplots())
    figure.savefig(path, dpi=150)
