"""Write docs/api.md from the docstrings. Run it as `make api`.

A docstring is Markdown, and may end with the sections `Args:` and `Attributes:`. A name in backticks that has its own
entry becomes a link, and so does the path of a page, such as docs/plants.md#uncertainty.
"""

import ast
import inspect
import re
import sys
import textwrap
from collections.abc import Iterator
from dataclasses import is_dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

PAGE = Path(__file__).with_name("api.md")
PACKAGES = ("verify", "training", "torch_sa", "torch_sa.functional")
HEAD = """# API reference

`make api` writes this page from the docstrings. The README says
[which call answers which question](../README.md#which-call).
"""
WIDTH = 100
# A method whose signature is longer than this gets an entry of its own instead of a row.
LONGEST_IN_A_ROW = 60


class Undocumented(Exception):
    """A public name has no description, or a description has no such name."""


@cache
def definitions(module: str) -> dict[str, Any]:
    tree = ast.parse(inspect.getsource(sys.modules[module]))
    return {node.name: node for node in tree.body if isinstance(node, ast.ClassDef | ast.FunctionDef)}


def definition(thing: Any) -> Any:
    """The source's own text is read, since `__doc__` may be inherited or made up, and differs between Pythons."""
    return definitions(thing.__module__)[thing.__name__]


def is_ours(thing: Any) -> bool:
    return inspect.isclass(thing) and thing.__module__.partition(".")[0] in PACKAGES


def read_docstring(node: Any, name: str) -> tuple[str, dict[str, str], dict[str, str]]:
    """The prose, and the entries under `Args:` and under `Attributes:`."""
    if not (text := ast.get_docstring(node)):
        raise Undocumented(f"{name} has no docstring")
    prose, *rest = re.split(r"\n\n(Args|Attributes):\n", text)
    sections: dict[str, dict[str, str]] = {"Args": {}, "Attributes": {}}
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        for entry in re.split(r"\n(?! {8})", body):
            if not (match := re.fullmatch(r" {4}(\w+(?:, \w+)*): (.+)", entry, re.DOTALL)):
                raise Undocumented(f"{name} has {entry!r} under {title}, which is not of the form 'name: meaning'")
            sections[title][match[1]] = match[2]
    return prose, sections["Args"], sections["Attributes"]


def names_in(entries: dict[str, str]) -> set[str]:
    return {name for names in entries for name in names.split(", ")}


def is_public(name: str) -> bool:
    """Only torch calls `extra_repr`."""
    return name == "__call__" or not (name.startswith("_") or name == "extra_repr")


def members(cls: type, inherited: bool) -> tuple[dict[str, ast.FunctionDef], set[str]]:
    """The public methods and properties, and the names of the public attributes."""
    methods, attributes = {}, set()
    for base in filter(is_ours, reversed(cls.__mro__) if inherited else [cls]):
        for node in definition(base).body:
            if isinstance(node, ast.AnnAssign):
                attributes.add(ast.unparse(node.target))
            elif isinstance(node, ast.FunctionDef):
                methods[node.name] = node
                stored = (part for part in ast.walk(node) if isinstance(getattr(part, "ctx", None), ast.Store))
                attributes.update(re.findall(r"^self\.(\w+)$", "\n".join(map(ast.unparse, stored)), re.MULTILINE))
    return {name: node for name, node in methods.items() if is_public(name)}, set(filter(is_public, attributes))


def returned_by(thing: Any) -> Iterator[type]:
    """Our classes that a function or a method returns, or that a dataclass holds."""
    node = definition(thing)
    for part in node.body if inspect.isclass(thing) else [node]:
        is_field = isinstance(part, ast.AnnAssign) and is_dataclass(thing)
        name = ast.unparse(part.target) if is_field else getattr(part, "name", "_")
        annotation = part.annotation if is_field else getattr(part, "returns", None)
        if annotation and is_public(name):
            words = re.findall(r"\w+", ast.unparse(annotation))
            yield from filter(is_ours, map(vars(sys.modules[thing.__module__]).get, words))


def with_returned(things: list[Any]) -> list[Any]:
    """The things, each followed by the classes that a user gets from it and does not import."""
    found: list[Any] = []

    def add(thing: Any) -> None:
        if thing not in found:
            found.append(thing)
            for cls in returned_by(thing):
                if not is_exported(cls):
                    add(cls)

    for thing in things:
        add(thing)
    return found


def exports(package: str) -> list[Any]:
    """A package's functions, then its classes."""
    module = import_module(package)
    things = [getattr(module, name) for name in module.__all__]
    return sorted((thing for thing in things if not inspect.ismodule(thing)), key=inspect.isclass)


def is_exported(thing: Any) -> bool:
    return any(thing in exports(package) for package in PACKAGES)


def signature(name: str, function: Any) -> str:
    """Without annotations, most of which are private aliases."""
    parameters = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    line = f"{name}{inspect.Signature([each for each in parameters if each.name != 'self'])}"
    return textwrap.fill(line, WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def title(thing: Any) -> str:
    return "class " * inspect.isclass(thing) + thing.__name__


def link(thing: Any) -> str:
    return f"[`{thing.__name__}`](#{title(thing).lower().replace(' ', '-')})"


def table(heading: str, rows: dict[str, str]) -> Iterator[str]:
    lines = [f"| {heading} | Meaning |", "| --- | --- |"]
    for names, meaning in rows.items():
        label = names if "(" in names else "`, `".join(names.split(", "))
        cell = " ".join(meaning.split()).replace("|", r"\|")
        is_word = re.match(r"a |[a-z]{2}", cell)  # and no symbol, such as u
        lines.append(f"| `{label}` | {cell[0].upper() + cell[1:] if is_word else cell} |")
    if rows:
        yield "\n".join(lines)


def describe_call(name: str, function: Any, prose: str, arguments: dict[str, str]) -> Iterator[str]:
    if strays := names_in(arguments) - set(inspect.signature(function).parameters):
        raise Undocumented(f"{name} describes {sorted(strays)}, which it does not take")
    yield f"```py\n{signature(name, function)}\n```"  # a block marked python would be run as an example
    yield prose
    yield from table("Argument", arguments)


def describe_function(function: Any) -> Iterator[str]:
    prose, arguments, _ = read_docstring(definition(function), function.__name__)
    yield from describe_call(function.__name__, function, prose, arguments)
    for cls in returned_by(function):
        if ast.unparse(definition(function).returns) == cls.__name__:
            yield f"Returns {link(cls)}."


def describe_class(cls: type, described: dict[ast.AST, str]) -> Iterator[str]:
    """A method that classes share gets one entry, whose name is kept in `described`."""
    prose, arguments, rows = read_docstring(definition(cls), cls.__name__)
    methods, attributes = members(cls, inherited=is_exported(cls))
    if missing := attributes - names_in(rows):
        raise Undocumented(f"{cls.__name__} does not describe the attributes {sorted(missing)}")
    if strays := [name for name in sorted(names_in(rows) - attributes) if not hasattr(cls, name)]:
        raise Undocumented(f"{cls.__name__} describes the attributes {strays}, which it does not have")
    if is_built_by_users(cls):
        yield from describe_call(cls.__name__, cls.__init__, prose, arguments)
    else:
        yield prose

    entries: list[str] = []
    for name, node in methods.items():
        member, whole_name = getattr(cls, name), f"{cls.__name__}.{name}"
        prose, arguments, _ = read_docstring(node, whole_name)
        label = signature(name, member) if callable(member) else name
        if arguments and (first := described.setdefault(node, whole_name)) != whole_name:
            rows[f"{name}(...)"] = f"As [`{first}`](#{first.replace('.', '').lower()})."
        elif arguments or len(label) > LONGEST_IN_A_ROW:
            entries += [f"#### {whole_name}", *describe_call(whole_name, member, prose, arguments)]
        else:
            rows[label] = prose
    yield from table("Member", rows)
    yield from entries


def is_built_by_users(cls: type) -> bool:
    if not is_exported(cls) or inspect.isabstract(cls) or cls.__init__.__module__.startswith("torch."):
        return False
    return not any(name.startswith("_") for name in inspect.signature(cls.__init__).parameters)


def with_links(text: str, others: list[Any]) -> str:
    """Each of the others is linked where it is first named."""
    for thing in others:
        text = re.sub(rf"(?<!\[)(?<!^\| )`{thing.__name__}`", link(thing), text, count=1, flags=re.MULTILINE)
    return re.sub(r"docs/([\w-]+\.md(?:#[\w-]+)?)", r"[\1](\1)", text)


def page() -> str:
    contents = {package: with_returned(exports(package)) for package in PACKAGES}
    everything = [thing for things in contents.values() for thing in things]
    names = {package: ", ".join(map(link, exports(package))) for package in PACKAGES}
    index = ["| Package | Names |", "| --- | --- |", *(f"| `{package}` | {names[package]} |" for package in PACKAGES)]
    parts, described = [HEAD.strip(), "\n".join(index)], {}
    for package, things in contents.items():
        parts.append(f"## Package {package}")
        for thing in things:
            entry = describe_class(thing, described) if inspect.isclass(thing) else describe_function(thing)
            others = [other for other in everything if other is not thing]
            parts += [f"### {title(thing)}", with_links("\n\n".join(entry), others)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
