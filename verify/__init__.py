"""Checked stability proofs for a neural controller in closed loop with a plant."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

__all__ = ["Answer", "Plant", "Requirement", "Result", "l2_gain", "load", "margins", "reach", "verify"]

if TYPE_CHECKING:
    from verify._api import l2_gain, load, reach, verify
    from verify._margins import margins
    from verify._model.plants.plant import Plant
    from verify._model.requirements import Requirement
    from verify._result.answer import Answer
    from verify._result.result import Result
else:
    # Each name is imported on first use, so that the command line starts without torch.
    _HOMES = {
        "Answer": "_result.answer",
        "Requirement": "_model.requirements",
        "reach": "_api",
        "Plant": "_model.plants.plant",
        "Result": "_result.result",
        "l2_gain": "_api",
        "load": "_api",
        "margins": "_margins",
        "verify": "_api",
    }

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]

    def __dir__():
        return sorted({*globals(), *__all__})
