"""Programs of `torch.export`, whose modes and shapes were fixed when they were exported."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_unflatten


def as_callable(function: Any) -> Any:
    return function.module() if isinstance(function, torch.export.ExportedProgram) else function


def is_exported(layer: object) -> bool:
    return isinstance(layer, torch.fx.GraphModule) and hasattr(layer, "_in_spec")


def allow_eval(layer: nn.Module) -> None:
    """An exported module raises an error from eval(), which would change nothing in it."""
    for name in ("train", "eval") if is_exported(layer) else ():
        vars(layer).pop(name, None)


def examples(layer: Any) -> tuple[Any, ...]:
    """The arguments that a module was exported with, as tensors without values. Empty for any other module."""
    if not is_exported(layer):
        return ()
    values = [node.meta.get("val") for node in layer.graph.nodes if node.op == "placeholder"]
    return tuple(tree_unflatten(values, layer._in_spec)[0])


def sizes_of(example: Tensor) -> list[int]:
    """The example's shape, with each free size as it was at export."""
    return [size if isinstance(size, int) else int(size.node.hint or 2) for size in example.shape]


def fixed_batch(layers: Iterable[nn.Module]) -> int | None:
    """A batch size above one that the first exported module among the layers is known to take."""
    for layer in layers:
        if (arguments := examples(layer)) and isinstance(arguments[0], Tensor) and arguments[0].ndim > 1:
            batch = sizes_of(arguments[0])[0]
            return batch if batch > 1 else None
    return None
