"""The ways out of torch that TorchScript's interpreter takes without any operation that could be recorded."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import torch

# These pass tensors on, or read only their shape and type.
_HARMLESS = frozenset(
    """
    Constant CreateObject DictConstruct Enter Exit GetAttr If ListConstruct ListUnpack Loop Print RaiseException SetAttr
    TupleConstruct TupleIndex TupleSlice TupleUnpack Uninitialized PythonOp isinstance unchecked_cast
    __getitem__ __is__ __isnot__ _set_item append dim device dtype element_size get_device layout len ndim numel
    requires_grad shape size storage_offset stride type
    """.split()  # noqa: SIM905
)
# These read a number by an operation that the recorder sees.
_SEEN = frozenset(
    "Bool Complex Float FloatImplicit Int IntImplicit ScalarImplicit allclose equal is_nonzero item".split()  # noqa: SIM905
)


def unseen_exit(item: object, *, is_root: bool) -> str | None:
    """The name of a step by which TorchScript code may read the input's value unseen, if it has one.

    Python can call any method of a scripted module, unless that `is_root` of the trace.
    """
    for graph in _graphs(item, is_root):
        nodes = list(_nodes(graph))
        stores = any(node.kind() == "prim::SetAttr" for node in nodes)
        for node in filter(_leaves_torch, nodes):
            tensors = [value for value in node.inputs() if _holds_tensor(value.type())]
            is_message = node.kind() in ("aten::format", "aten::str") and _is_only_shown(node.output())
            if not is_message and (stores or not all(map(_is_stored, tensors))):
                return str(node.kind().partition("::")[2])
    return None


def _graphs(item: Any, is_root: bool) -> list[Any]:
    if isinstance(item, torch.ScriptFunction | torch.ScriptMethod):
        return [item.inlined_graph]  # type: ignore[union-attr]
    if isinstance(item, torch.jit.ScriptModule):
        names = [name for name in item._c._method_names() if name == "forward" or not is_root]
        return [item._c._get_method(name).inlined_graph for name in names]
    return []


def _nodes(block: Any) -> Iterator[Any]:
    for node in block.nodes():
        yield node
        for inner in [*node.blocks(), *([node.g("Subgraph")] if node.hasAttribute("Subgraph") else [])]:
            yield from _nodes(inner)


def _holds_tensor(kind: Any) -> bool:
    return kind.kind() in ("TensorType", "AnyType") or any(map(_holds_tensor, kind.containedTypes()))


def _leaves_torch(node: Any) -> bool:
    """Whether the node takes a tensor and gives something else, in a way that is not known to be safe."""
    name = node.kind().partition("::")[2]
    if name in _HARMLESS or name in _SEEN or name.startswith("is_"):
        return False
    takes_tensor = any(_holds_tensor(value.type()) for value in node.inputs())
    return takes_tensor and not all(_holds_tensor(value.type()) for value in node.outputs())


def _is_stored(value: Any) -> bool:
    """Whether the value is an attribute or a constant. A write to either is refused."""
    return value.node().kind() in ("prim::GetAttr", "prim::Constant")


def _is_only_shown(text: Any) -> bool:
    """Whether a string goes nowhere but into messages."""
    return all(
        use.user.kind() in ("prim::Print", "prim::RaiseException", "aten::warn")
        or (use.user.kind() in ("aten::add", "aten::format") and _is_only_shown(use.user.output()))
        for use in text.uses()
    )
