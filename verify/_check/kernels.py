"""The machine code that a check may need."""

from verify._check.engine.reach.branches import map_cells
from verify._check.engine.reach.decrease import settle_cells
from verify._check.engine.reach.tubes import follow_cells
from verify._check.engine.relaxations.scalar import take_images, take_lines
from verify._check.engine.relaxations.smooth import fill_lines


def load_kernels() -> None:
    """Load every kernel now, so that no later call waits for the compiler. It takes seconds if none is cached yet."""
    for entry in follow_cells, map_cells, settle_cells, fill_lines, take_images, take_lines:
        entry.load()
