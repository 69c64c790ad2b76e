"""Saving and opening a certificate."""

from __future__ import annotations

import json
import os
import reprlib
import warnings
from dataclasses import dataclass
from numbers import Real

from torch_sa._shared import float32_notes, write_files
from verify._check.certificate import Certificate
from verify._check.flow.certificate import FlowCertificate, ReachCertificate
from verify._check.meter import Meter, OverLimit
from verify._model.names import plain, read_names
from verify._result.storage.cost import foreseen
from verify._result.storage.fields import Fields
from verify._result.storage.kinds import read_body, write_body
from verify._result.storage.text import parse, read_text, require_small

_FORMAT = "torch-sa certificate"
_VERSION = 3
_MOST_NOTES, _LONGEST_NOTE = 100, 10_000


@dataclass(frozen=True, eq=False)
class Contents:
    """An unchecked certificate, with the lines for its report and the names of the plant's states."""

    certificate: Certificate | ReachCertificate
    notes: tuple[str, ...] = ()
    names: tuple[str, ...] = ()


def write_certificate(contents: Contents, path: str | os.PathLike[str], meter: Meter | None = None) -> None:
    """Replace the file in one step, so that a failure leaves what was there. `meter` is that of its check."""
    notes = [note[:_LONGEST_NOTE] for note in contents.notes[:_MOST_NOTES]]
    record = {"format": _FORMAT, "notes": notes, **write_body(contents.certificate)}
    if contents.names:
        record["names"] = contents.names
    text = json.dumps(record, allow_nan=False, separators=(",", ":"), default=lambda array: array.tolist()).encode()
    write_files({path: text + b"\n"})
    try:
        if not (meter and meter.work) and isinstance(contents.certificate, FlowCertificate | ReachCertificate):
            meter = foreseen(contents.certificate)
        require_small(text, 1)
        if meter:
            meter.require_within(1)
    except OverLimit as excess:
        warnings.warn(f"{path} is saved, but load will need {excess.advice}, as {excess}", stacklevel=3)


def read_certificate(path: str | os.PathLike[str], limit_factor: float = 1) -> Contents:
    """Raises ValueError if the file holds no certificate, or one beyond the limits times the factor."""
    if isinstance(limit_factor, bool) or not (isinstance(limit_factor, Real) and limit_factor > 0):
        raise ValueError(f"limit_factor must be a positive number or math.inf, not {limit_factor!r}")
    fault = "is not a torch-sa certificate"
    try:
        text = read_text(path, limit_factor)
        require_small(text, limit_factor)
        record = parse(text)
        if type(record) is not dict or record.get("format") != _FORMAT:
            raise ValueError(f"it is JSON, but its format is not {_FORMAT!r}")
        fault = "cannot be opened"
        _require_known(record.get("version"))
        fault = "is damaged"
        return _read_contents(Fields(record))
    except OverLimit as excess:
        raise over_the_limits(path, excess) from None
    except ValueError as error:
        raise ValueError(plain(f"{path} {fault}: {error}")) from None


def over_the_limits(path: str | os.PathLike[str], excess: OverLimit) -> ValueError:
    return ValueError(f"{path} is over the limits: {excess}. If you trust it, pass {excess.advice}")


def _require_known(version: object) -> None:
    if type(version) is not int or version < 1:
        raise ValueError(f"its format version, {reprlib.repr(version):.40}, is not a whole number from 1 up")
    if version > _VERSION:
        raise ValueError(
            f"it has format version {reprlib.repr(version)}, and this release reads up to version {_VERSION}; "
            "upgrade torch-sa"
        )


def _read_contents(fields: Fields) -> Contents:
    certificate, notes = read_body(fields), fields.words("notes", _LONGEST_NOTE)
    names = read_names(fields.words("names"), "names") if "names" in fields else ()
    if len(notes) > _MOST_NOTES:
        raise fields.fault("notes", f"at most {_MOST_NOTES} lines")
    if len(names) > certificate.specification.model.n_states:
        raise fields.fault("names", "at most one name for each state")
    if (model := certificate.specification.model).n_roundings:
        notes += tuple(note for note in float32_notes(model.is_narrow) if note not in notes)
    return Contents(certificate, notes, names)
