"""How tracing refuses."""

from __future__ import annotations


class TraceError(ValueError):
    """A controller or plant does something that cannot be turned into a graph faithfully."""


class Unsupported(Exception):
    """An operation has no faithful record. The message completes "<operation> ...", and says what to do."""


BRANCH = (
    "makes a decision on the input's value, which a trace cannot follow. "
    "Write the cases with torch.where(condition, a, b)"
)
ESCAPE = (
    "takes a value that depends on the input out of torch, where it cannot be followed. "
    "Keep it in tensors, and join tensors with torch.stack or torch.cat"
)
HIDDEN_STATE = "Pass what it remembers explicitly, as forward(x, state) -> (u, next_state), or stop recording it"
RANDOM = "draws random numbers. Verify the deterministic part, such as the mean action"
UNKNOWN = (
    "is not supported on values that depend on the input. Compose it from the operations that the manual lists, "
    "or describe the layer with torch_sa.register_activation"
)
