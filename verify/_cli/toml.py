"""TOML as editors save it and as people type it."""

from __future__ import annotations

import json
import re
import reprlib
import tomllib
from typing import Any

_QUOTED = re.compile(
    r"""(
        \"{3}(?:\\.|[^\\])*?\"{3,5} | '{3}.*?'{3,5}
        | "(?:\\.|[^"\\\n])*" | '[^'\n]*'
        | \#[^\n]*
    )""",
    re.VERBOSE | re.DOTALL,
)
_TYPOGRAPHY = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-")
    | dict.fromkeys("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{IDEOGRAPHIC SPACE}", " ")
    | dict.fromkeys("\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}", " ")
)
_TIGHT_COMMA = re.compile(r"(?<![\w.])\d+,\d+(?![\d.])")
_ROW = re.compile(r"\[[^\[\]]*\]")
_ADVICE = {
    r"[\u2018\u2019\u201c\u201d]": "write straight quotes",
    r";": "separate entries with commas, and write a matrix as a list of rows",
    r"(?<![\w.])\.\d|\d\.(?!\d)": "write a digit on each side of a decimal point",
    r"\b(True|False|TRUE|FALSE)\b": "write true and false in small letters",
    r"(?i)\b(none|null|infinity)\b|\b(?-i:Inf|INF)\b|\N{INFINITY}": "write inf for no limit, or leave the key out",
    r"=.*\(": "write lists in square brackets, and formulas in quotes",
    r"[^\W\d]\w*\s*[,\]]|=\s*[^\W\d]": "write text in quotes, and numbers in digits",
}


def read_toml(content: bytes) -> dict[str, Any]:
    """Raises ValueError with the line at fault."""
    parts = _QUOTED.split(_decoded(content))
    parts[::2] = [part.translate(_TYPOGRAPHY) for part in parts[::2]]
    text = "".join(parts)
    # The same lines, without their strings and comments.
    bare = "".join("\n" * part.count("\n") if position % 2 else part for position, part in enumerate(parts))
    _refuse_decimal_commas(bare)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("its lists are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        if not (found := re.search(r"at line (\d+)", str(error))):
            raise ValueError(f"it is not valid TOML: {error}") from None
        line, code = (whole.split("\n")[int(found[1]) - 1].strip() for whole in (text, bare))
        shown = reprlib.Repr()
        shown.maxstring = 80
        raise ValueError(f"{shown.repr(line)} is not valid TOML: {error}{_advice(line, code)}") from None


def _decoded(content: bytes) -> str:
    """The text, with plain line ends. As in JSON, its first bytes tell UTF-8 from UTF-16."""
    encoding = json.detect_encoding(content)
    text: str | None
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        text = _as_cp1252(content) if encoding == "utf-8" else None
        if text is None:
            line = content.count(b"\n", 0, error.start) + 1
            raise ValueError(f"line {line} is not in UTF-8, UTF-16 or cp1252; save the file as UTF-8") from None
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a\0")


def _as_cp1252(content: bytes) -> str | None:
    """The text in the code page of Windows, unless other letters show that it is UTF-8 with a fault."""
    if not content.decode(errors="ignore").isascii():
        return None
    try:
        return content.decode("cp1252")
    except UnicodeDecodeError:
        return None


def _refuse_decimal_commas(bare: str) -> None:
    """[-1,5, 2,5] is valid TOML, but a list that spaces some of its commas and not others may not mean four numbers."""
    for row in _ROW.finditer(bare):
        if re.search(r",[ \t]+[-+\d]", row[0]) and (pair := _TIGHT_COMMA.search(row[0])):
            line = bare.count("\n", 0, row.start() + pair.start()) + 1
            raise ValueError(f"line {line}: {_comma(pair[0])}, or put a space after the comma")


def _advice(line: str, code: str) -> str:
    if pair := _TIGHT_COMMA.search(_ROW.sub(lambda row: row[0] * bool(re.search(r",0\d", row[0])), code)):
        return f"; {_comma(pair[0])}"
    if "\\" in line:
        return "; write / in paths"
    return next((f"; {advice}" for sign, advice in _ADVICE.items() if re.search(sign, code)), "")


def _comma(pair: str) -> str:
    return f"{pair} looks like a decimal comma; write {pair.replace(',', '.')}"
