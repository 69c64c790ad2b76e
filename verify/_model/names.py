"""Names that users choose or misspell, and how they are shown. The command line imports this before any library."""

from __future__ import annotations

import difflib
import keyword
import reprlib
from collections.abc import Iterable, Sequence
from typing import Any

LONGEST_NAME = 100


def read_names(names: Any, what: str, size: int | None = None) -> tuple[str, ...]:
    """Distinct names, `size` of them if that is given."""
    names = names.tolist() if hasattr(names, "tolist") else names
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{what} must be a list of strings, not {reprlib.repr(names)}")
    if size is not None and len(names) != size:
        raise ValueError(f"{what} must hold {size} name{'s' * (size != 1)}, not {len(names)}")
    seen: dict[str, None] = {}
    for given in names:
        name = given.replace("\ufeff", "").strip()
        if not 0 < len(name) <= LONGEST_NAME:
            raise ValueError(f"each of {what} needs 1 to {LONGEST_NAME} characters, unlike {reprlib.repr(given)}")
        if name in seen:
            raise ValueError(f"{what} holds {name!r} twice")
        seen[name] = None
    return tuple(seen)


def is_identifier(name: object) -> bool:
    return isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name)


def labels(names: Sequence[str], n: int) -> list[str]:
    """What to call each of a loop's n states, given the names of the plant's, if it has any."""
    if not names:
        return [f"x{i + 1}" for i in range(n)]
    return [*names, *(f"controller state {i + 1}" for i in range(n - len(names)))]


def plain(text: str) -> str:
    """Text from a file must not steer a terminal, or pass for a line of the report."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def suggestion(word: object, known: Iterable[str]) -> str:
    """The nearest known word, as a remark to put after a misspelt one. It is empty if none is near."""
    spellings = {name.casefold(): name for name in known}
    nearest = difflib.get_close_matches(str(word).casefold()[:LONGEST_NAME], spellings, 1)
    return f" (did you mean {spellings[nearest[0]]!r}?)" if nearest else ""


def show(state: Iterable[float]) -> str:
    """A state as text, without the specks that rounding leaves in place of zeros."""
    return "(" + ", ".join("0" if abs(value) < 1e-14 else _digits(value) for value in state) + ")"


def _digits(value: float) -> str:
    """Five digits, or as many more as keep 300.0003 from passing for 300."""
    texts = (text for count in range(5, 10) if not (text := f"{value:.{count - 1}e}").partition("e")[0].endswith("00"))
    return f"{float(next(texts, value)):.9g}"


def release() -> str:
    """This library's version. Looking it up takes longer than all the rest of --help."""
    from importlib import metadata

    try:
        return metadata.version("torch-sa")
    except metadata.PackageNotFoundError:
        return "(not installed)"
