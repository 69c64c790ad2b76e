"""From the text of a formula to Python's syntax tree, and advice on text that is misspelt or may be misread."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Iterable
from itertools import groupby

from verify._model.formulas.tree import FUNCTIONS
from verify._model.names import is_identifier

_TYPOGRAPHY = str.maketrans(
    {"^": "**", "\N{LESS-THAN OR EQUAL TO}": "<=", "\N{GREATER-THAN OR EQUAL TO}": ">="}
    | dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-")
    | dict.fromkeys("\N{MULTIPLICATION SIGN}\N{MIDDLE DOT}\N{DOT OPERATOR}\N{ASTERISK OPERATOR}", "*")
    | dict.fromkeys("\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}", " ")
)
# Two whole numbers with nothing but a comma between them, which may be meant as one number.
_TIGHT_COMMA = re.compile(rb"(?<![\w.\x80-\xff])(?<![\d.][eE][-+])(\d+),(?=(0\d+|\d+(?![\d.])))")
# Python would read 0x1, 0b1 and 0o1 as numbers in other bases.
_OTHER_BASE = re.compile(r"(?<![\w.])0([xXbBoO]\w*)")
_ASSIGNMENT = re.compile(r"(?<![<>=!])=(?!=)")
_ALIASES = {"ln": "log", "sgn": "sign", "signum": "sign", "fabs": "abs", "ifelse": "where"}


class Text:
    """A formula's text. `tight_commas` has the digits around each comma that may be a decimal one, by its offset."""

    def __init__(self, text: str) -> None:
        self.text = " ".join(text.translate(_TYPOGRAPHY).split())
        self.tight_commas = {
            found.end(1): f"{found[1].decode()},{found[2].decode()}"
            for found in _TIGHT_COMMA.finditer(self.text.encode(errors="replace"))
        }

    def parse(self, names: Iterable[str], *, is_equation: bool) -> ast.expr:
        if is_equation and _ASSIGNMENT.search(self.text):
            raise ValueError(
                "give only its right-hand side. That is read as the next state; if it is a rate, dx/dt, "
                "also pass dt and discretisation, as in dt=0.01, discretisation='rk4'"
            )
        # Python would take # for the start of a comment, and drop the rest.
        if strays := [c for c in self.text if c in "#\\" or not _may_be_code(c)]:
            raise ValueError(
                f"the character {strays[0]!r} has no meaning here; write powers with ^ and products with *"
            )
        if found := _OTHER_BASE.search(self.text):
            raise ValueError(f"{short(found[0])} lacks an operator; write a product as 0*{short(found[1])}")
        try:
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self.text, mode="eval").body
        except SyntaxError:
            raise ValueError(f"it cannot be read: {self._advice(names)}") from None

    def _advice(self, names: Iterable[str]) -> str:
        """The likeliest reason why the text is no formula."""
        if not self.text:
            return "it is empty"
        if _ASSIGNMENT.search(self.text):
            return "give only its right-hand side"
        for name in names:
            if not is_identifier(name) and name in self.text:
                return f"{name!r} can only be a label; in formulas, use its number, as in x1 or u1"
        if self.text.count("(") == self.text.count(")"):
            for pair in self.tight_commas.values():
                if re.search(r",0+[1-9]", pair):
                    return decimal_comma(pair)
        return "check its brackets, and write products with *"

    def pairs_between(self, nodes: list[ast.expr]) -> list[str]:
        """The text around each comma between the nodes that may be a decimal one."""
        return [self.tight_commas[end] for node in nodes if (end := node.end_col_offset) in self.tight_commas]


def _may_be_code(character: str) -> bool:
    return character.isprintable() and (character.isascii() or f"_{character}".isidentifier())


def function_meant(name: str) -> str:
    """A remark on another spelling of a supported function. One whose name is merely near, as sinc is, gets none."""
    spelling = re.sub("^arc", "a", name.casefold())
    letters = _letters(_ALIASES.get(spelling, spelling))
    meant = [known for known in FUNCTIONS if _letters(known) == letters]
    return f" (did you mean {meant[0]!r}?)" if meant else ""


def _letters(name: str) -> list[str]:
    """What stays the same if letters are doubled or swapped."""
    return sorted(letter for letter, _ in groupby(name))


def decimal_comma(pair: str) -> str:
    return f"{short(pair)} looks like a decimal comma; write {short(pair.replace(',', '.'))}"


def short(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."
