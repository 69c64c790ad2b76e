"""The lines that the reports of both kinds of result share."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from torch_sa._shared import Floats
from verify._check.region import Ending
from verify._model.loop import ClosedLoop
from verify._model.names import plain
from verify._model.plants.discretisation import with_reading


def spans(box: Floats, names: Sequence[str]) -> str:
    texts = [f"[{low:.4g}, {high:.4g}]" for low, high in box]
    return ", ".join(map("{} in {}".format, names, texts)) if names else " x ".join(texts)


def ending_rows(model: ClosedLoop, ending: Ending, settles_in: Floats, names: Sequence[str]) -> dict[str, str]:
    """What is uncertain, and which of the three things is proved of where the loop ends up."""
    rows = {}
    if model.value_names:
        rows["for all"] = spans(
            np.r_[model.parameters, model.disturbances][: len(model.value_names)], model.value_names
        )
    if model.is_uncertain or ending is not Ending.EQUILIBRIUM:
        rows["in the end"] = ending.value
    if ending is not Ending.EQUILIBRIUM:
        rows["settles in"] = spans(settles_in, names)
    return rows


def laid_out(title: str, rows: dict[str, str], reason: str, notes: Sequence[str]) -> str:
    lines = [*rows.items(), ("reason", reason), *(("note", note) for note in with_reading(notes))]
    return "\n".join([title, *(f"  {label:<12}{plain(text)}" for label, text in lines)])
