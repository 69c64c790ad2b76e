"""Small changes to a module's source, each of a kind that could let a false claim through."""

import ast
from collections import Counter
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from fnmatch import fnmatchcase

WEAKER = {ast.Lt: ast.LtE, ast.Gt: ast.GtE}
FLIPPED = {ast.Lt: ast.Gt, ast.Gt: ast.Lt, ast.LtE: ast.GtE, ast.GtE: ast.LtE, ast.Eq: ast.NotEq, ast.NotEq: ast.Eq}
SWAPPED = {"all": "any", "any": "all", "upper": "lower", "lower": "upper", "abs_upper": "abs_lower"}
# Calls that widen their first operand, or make it non-negative.
UNWRAPPED = {"abs", "union", "nextafter", "maximum"}
# Calls whose purpose is to raise.
CHECKS = ("*require*", "*confirm*", "inverse", "conclude", "WellPosed", "FlowLoop")


@dataclass(frozen=True)
class Mutant:
    """`name` holds the function and the change, and so outlives edits elsewhere in the file."""

    name: str
    lines: range
    source: str


def mutants(source: str, skipped: Sequence[str] = ()) -> Iterator[Mutant]:
    """Every mutant, except in functions, and in statements that call functions, whose names match a pattern."""
    seen: Counter[str] = Counter()
    for function, node in _sites(ast.parse(source), "", skipped):
        for changed in _changes(node):
            name = f"{function}: {_short(node)} -> {_short(changed)}"
            seen[name] += 1
            lines = range(node.lineno, node.end_lineno + 1)
            yield Mutant(name + f" #{seen[name]}" * (seen[name] > 1), lines, _replaced(source, node, changed))


def _sites(node: ast.AST, function: str, skipped: Sequence[str]) -> Iterator[tuple[str, ast.expr | ast.stmt]]:
    """The nodes inside functions, without annotations, messages and assertions."""
    if isinstance(node, ast.Assert | ast.arguments) or _matches(_name(node), skipped):
        return
    if function and isinstance(node, ast.expr | ast.stmt):
        yield function, node
    if isinstance(node, ast.FunctionDef):
        for statement in node.body:
            yield from _sites(statement, function or node.name, skipped)
    elif not isinstance(node, ast.Raise | ast.JoinedStr):
        for child in ast.iter_child_nodes(node):
            yield from _sites(child, function, skipped)


def _changes(node: ast.AST) -> Iterator[ast.AST]:
    match node:
        case ast.Raise() | ast.AugAssign():
            yield ast.Pass()
        case ast.Expr(ast.Call() as call) if _matches(_name(call), CHECKS):
            yield ast.Pass()
        case ast.Compare(ops=operators):
            for i, operator in enumerate(operators):
                for table in (WEAKER, FLIPPED):
                    if type(operator) in table:
                        yield _with(node, ops=[*operators[:i], table[type(operator)](), *operators[i + 1 :]])
        case ast.BoolOp(values=values):
            for i in range(len(values)):
                others = values[:i] + values[i + 1 :]
                yield _with(node, values=others) if len(others) > 1 else others[0]
        case ast.BinOp(left, ast.Add() | ast.BitAnd(), right):
            yield from (left, right)
        case ast.BinOp(left, ast.Sub()):
            yield left
        case ast.Call(ast.Attribute() as method) if method.attr in SWAPPED:
            yield _with(node, func=_with(method, attr=SWAPPED[method.attr]))
        case ast.Call(ast.Name(name)) if name in SWAPPED:
            yield _with(node, func=ast.Name(SWAPPED[name]))
        case ast.Call(function, arguments) if _name(node) in UNWRAPPED:
            yield function.value if _name(node) == "union" else arguments[0]


def _name(node: ast.AST) -> str:
    """The name of a function that the node defines or calls."""
    match node:
        case ast.FunctionDef(name) | ast.Call(ast.Name(name) | ast.Attribute(attr=name)):
            return name
    return ""


def _matches(name: str, patterns: Sequence[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


def _with(node: ast.AST, **fields: object) -> ast.AST:
    changed = copy(node)
    vars(changed).update(fields)
    return changed


def _short(node: ast.AST) -> str:
    text = ast.unparse(node)
    return text if len(text) <= 70 else f"{text[:45]}...{text[-22:]}"


def _replaced(source: str, node: ast.expr | ast.stmt, changed: ast.AST) -> str:
    """Columns count bytes."""
    lines, text = source.encode().splitlines(keepends=True), ast.unparse(changed)
    before = b"".join(lines[: node.lineno - 1]) + lines[node.lineno - 1][: node.col_offset]
    after = lines[node.end_lineno - 1][node.end_col_offset :] + b"".join(lines[node.end_lineno :])
    return before.decode() + (f"({text})" if isinstance(node, ast.expr) else text) + after.decode()
