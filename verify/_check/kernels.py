"""The machine code that a check may need."""

from verify._check.engine.decrease import settle_cells
from verify._check.engine.functions import take_images
from verify._check.engine.smooth import fill_lines
from verify._check.engine.tubes import follow_cells


def load_kernels() -> None:
    """Load every kernel now, so that no later call waits for the compiler. It takes seconds if none is cached yet."""
    for entry in follow_cells, settle_cells, fill_lines, take_images:
        entry.load()
