"""The folder that receives a run's files. Whatever bears their names in it is from the latest run."""

from __future__ import annotations

import os
import re
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from torch_sa._shared import write_files
from verify._cli.outcome import BadInput, remark
from verify._result.answer import Answer
from verify._result.gain import L2Gain
from verify._result.margins import Margins
from verify._result.result import Result

_FILES = {"certificate": "certificate.cert", "report": "report.txt", "page": "report.html", "plot": "region.png"}
_MARGIN, _MARGINS_PLOT = re.compile(r"(gain|delay(-[0-9]+)?|(local-)?disk|tolerance)\.cert"), "margins.png"
# Saving on the way may take this share of the run's time, and so many seconds more.
_SAVING_SHARE, _SAVING_SECONDS = 0.05, 1.0


class Folder:
    def __init__(self, path: Path) -> None:
        self.path, self.certificate = path, path / _FILES["certificate"]
        self._begun, self._saving, self._has_warned = time.monotonic(), 0.0, False
        self._ours: tuple[int, int] | None = None

    def set_aside(self) -> None:
        """Move an earlier run's files into a new subfolder, and say so."""
        names = [name for name in self._names() if _identity(self.path / name) not in (None, self._ours)]
        if not names:
            return
        with self._writing():
            candidates = (self.path / f"earlier-{number}" for number in count(max(self._earlier(), default=0) + 1))
            earlier = next(candidate for candidate in candidates if not os.path.lexists(candidate))
            earlier.mkdir()
            for name in names:
                (self.path / name).rename(earlier / name)
        remark(f"moved {', '.join(names)} of an earlier run to {earlier}")

    def _names(self) -> list[str]:
        return list(_FILES.values())

    def last_certificate(self) -> Path | None:
        """The newest that was set aside. So a run that ends before its first proof loses nothing."""
        paths = (self.path / f"earlier-{number}" / self.certificate.name for number in reversed(self._earlier()))
        return next(filter(Path.is_file, paths), None)

    def _earlier(self) -> list[int]:
        matches = (re.fullmatch("earlier-([1-9][0-9]*)", path.name) for path in self.path.glob("earlier-*"))
        return sorted(int(match[1]) for match in matches if match)

    def require_writable(self) -> None:
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.path, buffering=0) as trial:
                trial.write(b"\n")

    def keep(self, best: Callable[[], Result | Answer]) -> None:
        """Save the best proof so far, unless saving has had its share of the time. A failure stops no search."""
        begun = time.monotonic()
        if self._saving > _SAVING_SECONDS + _SAVING_SHARE * (begun - self._begun):
            return
        try:
            with warnings.catch_warnings(action="ignore"):  # the last save gives them once
                self._save(best())
        except BadInput as fault:
            if not self._has_warned:
                remark(f"warning: the proof so far is not saved: {fault}")
            self._has_warned = True
        self._saving += time.monotonic() - begun

    def publish(self, result: Result | Answer | L2Gain, check_options: Sequence[str]) -> dict[str, str | None]:
        """Write the result's files, each in one step, and give the path of each that exists."""
        self._save(result)
        self._write("report", f"{result}\n".encode())
        picture = result._picture()
        self._write("page", result._page(picture, [str(self.certificate), *check_options]).document.encode())
        try:
            if picture:
                self._write("plot", picture)
        except BadInput as fault:  # the verdict stands without its picture
            remark(f"warning: no plot was written: {fault}")
        return {kind: str(file) if (file := self.path / name).exists() else None for kind, name in _FILES.items()}

    def _save(self, result: Result | Answer | L2Gain) -> None:
        with self._writing():
            self.path.mkdir(parents=True, exist_ok=True)
        self.set_aside()  # another run may have ended meanwhile
        if result._has_findings:
            try:
                with self._writing("certificate"):
                    result.save(self.certificate)
            finally:  # Ctrl-C may come just after the file has taken its place
                self._ours = _identity(self.certificate)

    def _write(self, kind: str, content: bytes) -> None:
        with self._writing(kind):
            write_files({self.path / _FILES[kind]: content})

    @contextmanager
    def _writing(self, kind: str | None = None) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror or error
            target = self.path / _FILES[kind] if kind else self.path
            raise BadInput(f"cannot write to {target}: {cause}; choose another folder with --output") from None


class MarginsFolder(Folder):
    def _names(self) -> list[str]:
        proofs = (path.name for path in sorted(self.path.glob("*.cert")))
        return [*filter(_MARGIN.fullmatch, proofs), _FILES["report"], _FILES["page"], _MARGINS_PLOT]

    def publish_margins(self, found: Margins) -> list[str]:
        """Write the proofs, the reports and the plot, each in one step, and give their paths."""
        self.set_aside()
        picture = found._picture()
        page = found._page(picture, [str(self.path)]).document
        with self._writing():
            if found.certified:
                found.save(self.path)
            contents = {_FILES["report"]: f"{found}\n".encode(), _FILES["page"]: page.encode(), _MARGINS_PLOT: picture}
            write_files({self.path / name: content for name, content in contents.items() if content})
        return [str(self.path / name) for name in self._names() if (self.path / name).exists()]


def _identity(path: Path) -> tuple[int, int] | None:
    """What tells this run's file from another's of the same name; None if there is no file."""
    with suppress(OSError):
        status = path.lstat()
        return status.st_ino, status.st_mtime_ns
    return None
