"""The user's callable, set up so that running it changes nothing of theirs and hides no memory."""

from __future__ import annotations

import copy
import random
import sys
import types
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_sa._trace.errors import HIDDEN_STATE, RANDOM, TraceError

_LIBRARIES = sys.stdlib_module_names | {"numpy", "scipy", "torch", "torch_sa"}
_ATOMS = (bool, int, float, complex, str, bytes, type(None), np.generic)


class Subject:
    """A float64 copy of a module, or a plain callable with the modules that it refers to."""

    def __init__(self, function: Callable[..., Any], role: str) -> None:
        if isinstance(function, type) or not callable(function):
            raise TypeError(f"the {role} must be a torch module or a function of tensors, not {function!r}")
        self.role = role
        self.function = _copied(function, role)
        self.layers: dict[nn.Module, str] = {}
        for path, item in _walk(self.function):
            if isinstance(item, nn.Module):
                self.layers[item] = path
        self.was_training = any(layer.training and _reads_mode(layer) for layer in self.layers)
        for layer, path in self.layers.items():
            for name, weight in layer.named_parameters(recurse=False):
                if nn.parameter.is_lazy(weight):
                    raise TraceError(f"the {role}'s {_join(path, name)!r} has no values yet. Run the module once")
                if not weight.isfinite().all():
                    raise TraceError(
                        f"the {role}'s weight {_join(path, name)!r} ({type(layer).__name__}) holds NaN or infinity. "
                        "Training has probably diverged: load an earlier checkpoint"
                    )

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Put every layer in eval mode and float64, and afterwards restore them and the global random generators."""
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            stack.callback(random.setstate, random.getstate())
            stack.callback(np.random.set_state, np.random.get_state())
            stack.callback(torch.set_rng_state, torch.get_rng_state())
            for layer in self.layers:
                if isinstance(layer, torch.jit.ScriptModule):
                    stack.callback(setattr, layer, "training", layer.training)
                    continue
                for table in vars(layer), layer._buffers, layer._parameters:
                    stack.callback(_restore, table, dict(table))
                for name, weight in layer.named_parameters(recurse=False):
                    if weight.is_floating_point() and weight.dtype != torch.float64:
                        layer._parameters[name] = nn.Parameter(weight.detach().double(), requires_grad=False)
            # An overridden train() may do more than set the flag, or keep a layer in training mode.
            children = {child for layer in self.layers for child in layer.children()}
            for layer in self.layers:
                if layer not in children:
                    layer.eval()
            stack.enter_context(torch.no_grad())
            stack.enter_context(torch.autocast("cpu", enabled=False))
            if "torch._dynamo" in sys.modules:
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            yield

    def memory(self) -> dict[str, Any]:
        """Everything that a later call could read, by its path."""
        found = {path: (item, _fingerprint(item)) for path, item in _walk(self.function)}
        found["<random>"] = random.Random, random.getstate()
        found["<numpy.random>"] = random.Random, tuple(map(_fingerprint, np.random.get_state()))
        return found

    def require_unchanged(self, before: dict[str, Any], is_traced: Callable[[Tensor], bool]) -> None:
        """Refuse if a call left a mark. A traced tensor that it stored is harmless, since reading one is refused."""
        after = self.memory()
        for path in {**before, **after}:
            (_, old), (item, new) = before.get(path, (None, "absent")), after.get(path, (None, "absent"))
            if old != new and not (isinstance(item, Tensor) and is_traced(item)):
                if item is random.Random or isinstance(item, random.Random | np.random.Generator):
                    raise TraceError(f"the {self.role} {RANDOM}")
                raise TraceError(f"the {self.role} changes {path!r} from one call to the next. {HIDDEN_STATE}")

    def place(self, frames: list[types.FrameType]) -> str:
        """Words for the innermost layer among the frames, which run from the outside in."""
        for frame in reversed(frames):
            if isinstance(layer := frame.f_locals.get("self"), nn.Module):
                if path := self.layers.get(layer):
                    return f"layer {path!r} ({type(layer).__name__}) of the {self.role}"
                return f"the {self.role} ({type(layer).__name__})"
        return f"the {self.role}"


def _restore(table: dict[str, Any], contents: dict[str, Any]) -> None:
    table.clear()
    table.update(contents)


def _copied(function: Callable[..., Any], role: str) -> Callable[..., Any]:
    if isinstance(function, types.MethodType) and isinstance(function.__self__, nn.Module):
        return types.MethodType(function.__func__, _copied(function.__self__, role))
    if not isinstance(function, nn.Module):
        return function
    # deepcopy refuses results of autograd, which the hook-based weight_norm and spectral_norm keep as attributes.
    results = [item for _, item in _walk(function) if isinstance(item, Tensor) and not item.is_leaf]
    try:
        with torch.inference_mode(False):
            duplicate = copy.deepcopy(function, {id(item): item.detach().clone() for item in results})
            return duplicate.cpu().double()
    except (TypeError, RuntimeError, copy.Error) as error:
        raise TraceError(
            f"the {role} ({type(function).__name__}) cannot be copied: {error}. Remove the attribute that prevents it"
        ) from error


def _join(path: str, name: object) -> str:
    return f"{path}.{name}" if path else str(name)


def _walk(root: object) -> Iterator[tuple[str, Any]]:
    """All that the root can reach through attributes, containers, closures and the globals its code names."""
    seen: dict[int, object] = {}
    queue = deque([("", root)])
    while queue:
        path, item = queue.popleft()
        if isinstance(item, (*_ATOMS, Tensor, np.ndarray)):
            yield path, item
        elif id(item) not in seen:
            seen[id(item)] = item
            yield path, item
            queue.extend((_join(path, name), part) for name, part in _parts(item))


def _is_library(item: object) -> bool:
    return (getattr(item, "__module__", None) or "builtins").partition(".")[0] in _LIBRARIES


def _parts(item: Any) -> Iterator[tuple[object, Any]]:
    if isinstance(item, dict):
        yield from item.items()
    elif isinstance(item, list | tuple | deque):
        yield from enumerate(item)
    elif isinstance(item, types.MethodType):
        yield from (("self", item.__self__), (item.__name__, item.__func__))
    elif isinstance(item, partial):
        yield from (("func", item.func), *enumerate(item.args), *item.keywords.items())
    elif isinstance(item, types.FunctionType):
        for name, cell in zip(item.__code__.co_freevars, item.__closure__ or (), strict=True):
            if cell != types.CellType():
                yield name, cell.cell_contents
        if not _is_library(item):
            yield from ((name, item.__globals__[name]) for name in item.__code__.co_names if name in item.__globals__)
            yield from (("defaults", item.__defaults__), *vars(item).items())
    elif isinstance(item, nn.Module):
        if isinstance(item, torch.jit.ScriptModule):
            yield from (*item.named_children(), *item.named_parameters(recurse=False))
            return
        yield from (*item._modules.items(), *item._parameters.items(), *item._buffers.items())
        yield from (pair for pair in vars(item).items() if pair[0] not in ("_modules", "_parameters", "_buffers"))
        yield "__class__", type(item)
    elif isinstance(item, type):
        if not _is_library(item):
            yield from (pair for pair in vars(item).items() if pair[0] == "__call__" or not pair[0].startswith("__"))
            yield "__bases__", item.__bases__
    elif isinstance(item, types.SimpleNamespace) or not _is_library(type(item)):
        yield from (*getattr(item, "__dict__", {}).items(), ("__class__", type(item)))


def _fingerprint(item: Any) -> Hashable:
    if isinstance(item, Tensor):
        if item.layout != torch.strided or item.is_meta:
            return item.shape
        item = item.detach().cpu().to(torch.complex128 if item.is_complex() else torch.float64).numpy(force=True)
    if isinstance(item, np.ndarray):
        return item.shape, hash(item.tobytes())
    if isinstance(item, np.random.Generator):
        return repr(item.bit_generator.state)
    if isinstance(item, random.Random) and not isinstance(item, random.SystemRandom):
        return item.getstate()
    if isinstance(item, dict | list | tuple | deque | set):
        return len(item)
    return repr(item) if isinstance(item, _ATOMS) else None


def _reads_mode(layer: nn.Module) -> bool:
    """Whether training mode can change what the layer computes: its code names the flag, or cannot be seen."""
    if isinstance(layer, torch.jit.ScriptModule) or layer._forward_hooks or layer._forward_pre_hooks:
        return True
    owners = [layer, *(kind for kind in type(layer).__mro__ if kind is not nn.Module)]
    codes = [item.__code__ for owner in owners for item in vars(owner).values() if hasattr(item, "__code__")]
    return type(layer).train is not nn.Module.train or any("training" in code.co_names for code in codes)
