"""A result as one HTML page for a reviewer. It has no script, and loads nothing."""

from __future__ import annotations

import base64
import shlex
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from html import escape

from torch_sa._shared import Activation, Affine, Graph, Node, Product
from verify._model.loop import ClosedLoop
from verify._model.names import labels, plain, release

Row = tuple[str, str]

# A graph with more nodes is summed up by kind, and longer text is cut short.
_MOST_NODES, _MOST_LINES = 24, 300
_STYLE = """
.torch-sa { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 54em; margin: auto;
  padding: 1em 1.5em; overflow-wrap: anywhere }
.torch-sa h1 { font-size: 1.5em; margin: .3em 0; padding: .2em .6em; border-left: .35em solid #8a94a0 }
.torch-sa h1.proved { border-color: #1b6e3c }
.torch-sa h1.refuted { border-color: #c8372d }
.torch-sa h2 { font-size: 1.1em; margin: 1.4em 0 .4em; border-bottom: 1px solid #c9ced6; break-after: avoid }
.torch-sa table { border-collapse: collapse; width: 100%; table-layout: fixed; font-size: inherit }
.torch-sa tr { background: none }
.torch-sa th, .torch-sa td { text-align: left; vertical-align: top; padding: .15em .8em .15em 0 }
.torch-sa th { width: 9.5em; font-weight: 600 }
.torch-sa th.wide { width: auto }
.torch-sa pre { font: .88em/1.5 ui-monospace, monospace; white-space: pre-wrap; margin: .1em 0; color: inherit }
.torch-sa ul { margin: 0; padding-left: 1.2em }
.torch-sa figure { margin: 0 }
.torch-sa img { display: block; max-width: 100%; max-height: 21cm; margin: auto }
.torch-sa figcaption, .torch-sa footer { font-size: .88em; color: #4b5563; margin-top: .6em }
.torch-sa tr, .torch-sa li, .torch-sa figure { break-inside: avoid }
"""
_PRINT_STYLE = "@page { margin: 16mm } @media print { .torch-sa { font-size: 10pt; max-width: none; padding: 0 } }"
_NOT_STORED = (
    "A certificate holds the loop as one graph, without the plant's equations or the controller's layers. Its names "
    "and notes are labels that nothing checks. torch-sa check with --problem and --report confirms whose loop it is, "
    "and lists both."
)


@dataclass(frozen=True, eq=False)
class MarginsPart:
    """The table of margins with its heading first, the `rows` that say what they are about, and a `picture`."""

    table: Sequence[Sequence[str]]
    rows: Sequence[Row] = ()
    picture: bytes | None = None
    caption: str = ""
    remark: str = ""

    @property
    def html(self) -> str:
        lines = ([_text(cell) for cell in line] for line in self.table)
        cells = (
            f"<th>{label}</th>" + "".join(f"<td>{cell}</td>" if k else f'<th class="wide">{cell}</th>' for cell in rest)
            for k, (label, *rest) in enumerate(lines)
        )
        table = "<table>\n" + "".join(f"<tr>{line}</tr>\n" for line in cells) + "</table>"
        about = _table((label, _text(text)) for label, text in self.rows)
        picture = _figure(self.picture, self.caption) if self.picture else ""
        return "\n".join(filter(None, [self.remark and _paragraph(self.remark), table, "<br>", about, picture]))


@dataclass(frozen=True, eq=False)
class Page:
    """All text is escaped here. `tone` is "proved", "refuted" or "undecided"; `picture` is a PNG.

    `check` has the words of each command that checks a certificate again, and is empty if there is none to check.
    """

    title: str
    tone: str
    summary: str
    rows: Sequence[Row]
    loop: ClosedLoop
    names: Sequence[str]
    assumed: Sequence[str]
    not_covered: Sequence[str]
    picture: bytes | None
    caption: str
    check: Sequence[Sequence[str]]
    margins: MarginsPart | str | None = None

    @property
    def document(self) -> str:
        return (
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
            '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
            '<meta http-equiv="Content-Security-Policy" '
            "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">\n"
            f"<title>{_text(self.title)}</title>\n<style>{_STYLE}{_PRINT_STYLE}</style>\n</head>\n"
            f"<body>\n{self._article}\n</body>\n</html>\n"
        )

    @property
    def fragment(self) -> str:
        """For a notebook."""
        return f"<style>{_STYLE}</style>\n{self._article}"

    @property
    def _article(self) -> str:
        """The two further classes keep a notebook from setting text between dollar signs as mathematics."""
        sections = (f"<h2>{heading}</h2>\n{body}" for heading, body in self._sections())
        return "\n".join(
            [
                '<article class="torch-sa tex2jax_ignore mathjax_ignore">',
                f'<h1 class="{self.tone}">{_text(self.title)}</h1>',
                _paragraph(self.summary),
                *sections,
                f"<footer>Written by torch-sa {_text(release())}.</footer>\n</article>",
            ]
        )

    def _sections(self) -> Iterator[Row]:
        heading = "The claim" if self.tone == "proved" else "The question, and what was found"
        yield heading, _table((label, _text(text)) for label, text in self.rows)
        if self.picture:
            yield "The picture", _figure(self.picture, self.caption)
        if isinstance(self.margins, MarginsPart):
            yield "Margins", self.margins.html
        elif self.margins is not None:
            remark = _paragraph("As given by this page's author. They are no part of this certificate.")
            yield "Margins", _code(self.margins.splitlines()) + remark
        if self.loop.description is None:
            yield "The loop", _paragraph(_NOT_STORED) + _table(_stored_rows(self.loop))
        else:
            yield "The plant", _table(_plant_rows(self.loop, self.names))
            yield "The controller", _table(_controller_rows(self.loop))
        yield "What is assumed", _list(self.assumed)
        if self.check:
            yield "What is not covered", _list(self.not_covered)
            remark = "This page is no proof. The certificate is, and this checks it with no solver and no search:"
            yield "Checking it again", _paragraph(remark) + _code(list(map(shlex.join, self.check)))


def _plant_rows(loop: ClosedLoop, names: Sequence[str]) -> Iterator[Row]:
    assert loop.description is not None
    description, states = loop.description, labels(names, loop.n_states)
    is_continuous = description.discretisation is not None
    yield "states", _text(", ".join(states[: loop.n_plant_states]))
    yield "inputs", _text(", ".join(description.input_names))
    if description.period:
        yield "sampling", _text(f"dt = {description.period!r}" + f", {description.discretisation}" * is_continuous)
    if loop.n_delayed:
        yield "delay", _count(loop.n_delayed // len(description.input_names), "step")
    if "A" in description.plant:
        law = "A x + B " + ("clamp(u, u_min, u_max)" if {"u_min", "u_max"} & set(description.plant) else "u")
        law += " + disturbance_matrix w" * ("disturbance_matrix" in description.plant)
        yield "equations", _code([f"{'dx/dt' if is_continuous else 'x[k+1]'} = {law}"])
    for label, lines in description.plant.items():
        if label == "equations":
            lines = tuple(map(("d {}/dt = {}" if is_continuous else "{}[k+1] = {}").format, states, lines))
        yield label, _code(lines)


def _controller_rows(loop: ClosedLoop) -> Iterator[Row]:
    assert loop.description is not None
    assert loop.controller is not None
    n_measured, n_inputs = len(loop.description.sensor.outputs), len(loop.description.input_names)
    sizes = _count(n_measured, "measurement"), _count(n_inputs, "output")
    yield "sizes", ", ".join([*sizes, _count(loop.controller.n_inputs - n_measured, "state")])
    yield "as given", _code(loop.description.controller or ["none"])
    yield "layers, as traced", _code(_layers(loop.controller))
    yield "digest", _code([loop.digest or "none"])


def _stored_rows(loop: ClosedLoop) -> Iterator[Row]:
    yield "one step", _code(_layers(loop.graph))
    if loop.rates is not None:
        yield "rates", _code(_layers(loop.rates))
    if loop.digest:
        yield "controller's digest, as the file states it", _code([loop.digest])


def _layers(graph: Graph) -> list[str]:
    """In the order of evaluation or, if they are many, summed up by kind."""
    if len(graph.nodes) <= _MOST_NODES:
        weights = (
            f", {_count(len(node.weights), 'weight')}" if isinstance(node, Affine) else "" for node in graph.nodes
        )
        return [f"{_kind(node)}: {_count(len(node), 'value')}{next(weights)}" for node in graph.nodes] or ["none"]
    layers, values = Counter(map(_kind, graph.nodes)), Counter[str]()
    for node in graph.nodes:
        values[_kind(node)] += len(node)
    return [f"{kind}: {_count(values[kind], 'value')} in {_count(count, 'layer')}" for kind, count in layers.items()]


def _kind(node: Node) -> str:
    if isinstance(node, Activation):
        parameters = ", ".join(f"{value:g}" for value in node.function.parameters)
        return node.function.name + f"({parameters})" * bool(parameters)
    return "affine" if isinstance(node, Affine) else "product" if isinstance(node, Product) else "implicit"


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def _text(text: str) -> str:
    return escape(plain(text))


def _paragraph(text: str) -> str:
    return f"<p>{_text(text)}</p>"


def _figure(picture: bytes, caption: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    return f'<figure><img alt="A plot of the result" src="{source}"><figcaption>{_text(caption)}</figcaption></figure>'


def _code(lines: Sequence[str]) -> str:
    rest = [f"... and {_count(len(lines) - _MOST_LINES, 'more line')}"] * (len(lines) > _MOST_LINES)
    return "<pre>" + "\n".join(map(_text, [*lines[:_MOST_LINES], *rest])) + "</pre>"


def _list(items: Iterable[str]) -> str:
    return "<ul>\n" + "".join(f"<li>{_text(item)}</li>\n" for item in items) + "</ul>"


def _table(rows: Iterable[Row]) -> str:
    """The cells are HTML already."""
    return (
        "<table>\n" + "".join(f"<tr><th>{_text(label)}</th><td>{cell}</td></tr>\n" for label, cell in rows) + "</table>"
    )
