"""The user's callable, set up so that running it changes nothing of theirs and hides no memory."""

from __future__ import annotations

import copy
import inspect
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.multiprocessing.reductions import StorageWeakRef

from torch_sa._trace.arrays import uses_numpy
from torch_sa._trace.detours import detours
from torch_sa._trace.draws import is_only_thread
from torch_sa._trace.errors import ESCAPE, TraceError
from torch_sa._trace.memory import Memory, Snapshot
from torch_sa._trace.programs import allow_eval, as_callable, is_exported
from torch_sa._trace.quantising import OBSERVING
from torch_sa._trace.reachable import INSIDE, is_users, join, names_in, walk
from torch_sa._trace.scripts import unseen_exit


def address(tensor: Tensor) -> int | None:
    """What a tensor shares with its views."""
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else None


class Subject:
    """A copy of a module, or a plain callable with the modules that it refers to.

    It is called in `dtype`, and its weights are cast to that if it `casts`. By default both are float64, and it
    `is_promoted`: a sandbox computes everything in float64.
    """

    def __init__(
        self, function: Callable[..., Any], role: str, dtype: torch.dtype | None = None, *, casts: bool = True
    ) -> None:
        function = as_callable(function)
        if isinstance(function, type) or not callable(function):
            raise TypeError(f"the {role} must be a torch module or a function of tensors, not {function!r}")
        self.role, self.original, self.function = role, function, _copied(function, role)
        self.dtype, self.is_promoted, self._casts = dtype or torch.float64, dtype is None, casts
        reached = dict(walk(self.function))
        self.layers = {item: path for path, item in reached.items() if isinstance(item, nn.Module)}
        self.was_training = _depends_on_training(self.layers, reached)
        self.uses_numpy = uses_numpy(item for path, item in reached.items() if INSIDE not in path)
        self.weight_types = _types([t for layer in self.layers for t in _own_tensors(layer)])
        self._constant_types = _types([item for item in reached.values() if isinstance(item, Tensor)])
        # The storages that earlier calls computed from their inputs. A weak reference keeps an address from reuse.
        self.kept: dict[int | None, StorageWeakRef] = {}
        self._start: Snapshot | None = None
        self._require_finite_weights()
        self._require_no_unseen_exit(reached)
        self._require_no_observer()
        if casts and isinstance(self.function, nn.Module):
            with torch.inference_mode(False):
                self.function._apply(lambda t: t.to(self.dtype) if t.is_floating_point() else t)

    def untouched(self, dtype: torch.dtype) -> Subject:
        """The same callable with its weights as they are, to be called in this type."""
        return Subject(self.original, self.role, dtype, casts=False)

    def possible_types(self) -> list[torch.dtype]:
        """The types in which the user may call it, most likely first."""
        held = self.weight_types or self._constant_types
        wide = [dtype for dtype in (torch.float64, torch.float32) if dtype in held]
        return list(dict.fromkeys([*(wide or sorted(held, key=str)), torch.float64, torch.float32]))

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Put every layer in eval mode. Afterwards restore all that the callable reaches, and torch's switches."""
        with ExitStack() as stack:
            stack.enter_context(torch.inference_mode(False))
            if is_only_thread():  # the code may set torch's seed; another thread's draws must not be undone with that
                stack.callback(torch.set_rng_state, torch.get_rng_state())
            stack.enter_context(detours(self.function, with_distributions=True))
            stack.callback(Snapshot(self.function).restore)
            for layer in self.layers:
                if isinstance(layer, torch.jit.ScriptModule):
                    if hasattr(layer, "training"):  # a frozen one has no modes
                        stack.callback(setattr, layer, "training", layer.training)
                elif self._casts:
                    _cast_weights(layer, self.dtype)
                allow_eval(layer)
            # An overridden train() may do more than set the flag, or keep a layer in training mode.
            children = {child for layer in self.layers for child in layer.children()}
            for layer in self.layers:
                if layer not in children and hasattr(layer, "training"):
                    layer.eval()
            stack.enter_context(torch.no_grad())
            stack.enter_context(torch.autocast("cpu", enabled=False))
            # Fused kernels would hide their operations.
            stack.enter_context(torch.jit.optimized_execution(False))
            stack.callback(torch._C._set_mkldnn_enabled, torch._C._get_mkldnn_enabled())
            torch._C._set_mkldnn_enabled(False)
            if "torch._dynamo" in sys.modules:
                stack.enter_context(torch.compiler.set_stance("force_eager"))
            self._start = Snapshot(self.function)
            yield

    def reset(self) -> None:
        """Undo what calls have stored, so that the next is a first call again."""
        if self._start is not None:
            self._start.restore()

    def is_kept(self, tensor: Tensor) -> bool:
        """Whether an earlier call computed the tensor from its input."""
        return address(tensor) in self.kept

    def memory(self) -> Memory:
        return Memory(self.function, self.is_kept)

    def require_unchanged(self, before: Memory) -> None:
        if (change := self.memory().change_since(before)) is not None:
            raise TraceError(f"the {self.role} {change}")

    def place(self, frames: list[types.FrameType]) -> str:
        """Words for the innermost layer among the frames, which run from the outside in."""
        for frame in reversed(frames):
            if isinstance(layer := frame.f_locals.get("self"), nn.Module):
                if path := self.layers.get(layer):
                    return f"layer {path!r} ({type(layer).__name__}) of the {self.role}"
                return f"the {self.role} ({type(layer).__name__})"
        return f"the {self.role}"

    def _require_finite_weights(self) -> None:
        for layer, path in self.layers.items():
            for name, weight in layer.named_parameters(recurse=False):
                if nn.parameter.is_lazy(weight):
                    raise TraceError(f"the {self.role}'s {join(path, name)!r} has no values yet. Run the module once")
                if not weight.isfinite().all():
                    raise TraceError(
                        f"the {self.role}'s weight {join(path, name)!r} ({type(layer).__name__}) holds NaN or "
                        "infinity. Training has probably diverged: load an earlier checkpoint"
                    )

    def _require_no_observer(self) -> None:
        for layer, path in self.layers.items():
            if hasattr(layer, "fake_quant_enabled") and torch.as_tensor(getattr(layer, "observer_enabled", 0)).any():
                raise TraceError(f"the {self.role}'s quantiser {path!r} {OBSERVING}")

    def _require_no_unseen_exit(self, reached: dict[str, Any]) -> None:
        is_scripted = isinstance(self.function, torch.jit.ScriptModule)
        for item in [self.function] if is_scripted else reached.values():
            if (name := unseen_exit(item, is_root=is_scripted)) is not None:
                raise TraceError(f"cannot trace the {self.role}: {name!r} in its TorchScript code {ESCAPE}")


def _copied(function: Callable[..., Any], role: str) -> Callable[..., Any]:
    if isinstance(function, types.MethodType) and isinstance(function.__self__, nn.Module):
        return types.MethodType(function.__func__, _copied(function.__self__, role))
    if not isinstance(function, nn.Module):
        return function
    # deepcopy refuses results of autograd, which the hook-based weight_norm and spectral_norm keep as attributes.
    results = [item for _, item in walk(function) if isinstance(item, Tensor) and not item.is_leaf]
    try:
        with torch.inference_mode(False):
            return copy.deepcopy(function, {id(item): item.detach().clone() for item in results}).cpu()
    except (TypeError, RuntimeError, NotImplementedError, copy.Error) as error:
        raise TraceError(
            f"the {role} ({type(function).__name__}) cannot be copied: {error}. Remove the attribute that prevents it"
        ) from error


def _own_tensors(layer: nn.Module) -> list[Tensor]:
    return [*layer.parameters(recurse=False), *layer.buffers(recurse=False)]


def _types(tensors: list[Tensor]) -> set[torch.dtype]:
    return {tensor.dtype for tensor in tensors if tensor.is_floating_point()}


def _cast_weights(layer: nn.Module, dtype: torch.dtype) -> None:
    """Give the layer new weights, and leave the old tensors as they are."""
    for name, weight in layer._parameters.items():
        if weight is not None and weight.is_floating_point() and weight.dtype != dtype:
            layer._parameters[name] = nn.Parameter(weight.detach().to(dtype), requires_grad=False)
    for name, buffer in layer._buffers.items():
        if buffer is not None and buffer.is_floating_point():
            layer._buffers[name] = buffer.to(dtype)


def _depends_on_training(layers: dict[nn.Module, str], reached: dict[str, Any]) -> bool:
    """Whether a layer is in training mode, and that may change what is computed."""
    training = [layer for layer in layers if getattr(layer, "training", False) and not is_exported(layer)]
    functions = [item for item in reached.values() if isinstance(item, types.FunctionType) and is_users(item)]
    return bool(training) and (any(map(_names_mode, functions)) or any(map(_reads_mode, training)))


def _names_mode(function: Any) -> bool:
    return "training" in names_in(function.__code__)


def _reads_mode(layer: nn.Module) -> bool:
    """Whether the layer's own code names the flag, or cannot be seen."""
    if isinstance(layer, torch.jit.ScriptModule) or layer._forward_hooks or layer._forward_pre_hooks:
        return True
    owners = [layer, *(kind for kind in type(layer).__mro__ if kind is not nn.Module)]
    functions = [item for owner in owners for item in vars(owner).values() if isinstance(item, types.FunctionType)]
    unwrapped = [inner for item in functions if hasattr(inner := inspect.unwrap(item), "__code__")]
    return type(layer).train is not nn.Module.train or any(map(_names_mode, [*functions, *unwrapped]))
