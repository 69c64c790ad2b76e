import pytest
import zonotopes  # noqa: F401  (the engine's entries come before any kernel of these tests, and so keep their cache)

from verify._check.compiler import interpreting
from verify._check.engine.relaxations.smooth import fill_lines


@pytest.fixture(params=["compiled", "interpreted"])
def effort(request, monkeypatch):
    """Runs a test in machine code, and in Python, where indices are checked. Returns a factor for its samples."""
    if request.param == "compiled":
        yield 4
    else:
        monkeypatch.setitem(vars(fill_lines), "is_interpreted", False)
        with interpreting():
            yield 1
