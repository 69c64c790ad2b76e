"""docs/api.md is what the docstrings give, and nothing public goes undescribed."""

import importlib
import re
import sys

import pytest

from docs import make_api

SOURCE = '''
from dataclasses import dataclass

__all__ = ["Meter", "measure"]


@dataclass
class Reading:
    """A reading.

    Attributes:
        value: in volts.
    """

    value: float


class Meter:
    """A meter.

    Attributes:
        gain: a factor.
    """

    def __init__(self):
        self.gain, self._count = 1, 0

    @property
    def count(self):
        """How many readings."""

    def reset(self):
        """Start again."""


def measure(meter, *, samples=3) -> Reading:
    """Read the `Meter`.

    Args:
        samples: how many, with |error| falling
            as they rise.
    """
'''


@pytest.fixture
def page_of(tmp_path, monkeypatch):
    def page(source):
        (tmp_path / "meters.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
        monkeypatch.setattr(make_api, "PACKAGES", ("meters",))
        return make_api.page()

    yield page
    sys.modules.pop("meters", None)
    make_api.definitions.cache_clear()


def test_the_page_is_up_to_date():
    assert make_api.PAGE.read_text(encoding="utf-8") == make_api.page(), "run `make api`"


@pytest.mark.parametrize("package", make_api.PACKAGES)
def test_every_public_name_has_an_entry(package):
    headings = re.findall(r"^#+ (?:class |Package torch_sa\.)?(\w+)$", make_api.PAGE.read_text("utf-8"), re.MULTILINE)
    assert set(importlib.import_module(package).__all__) <= set(headings)


def test_the_page_holds_no_address_or_path():
    assert not re.search(r" at 0x|<\w+ |[\s'\"(]/\w+/", make_api.PAGE.read_text(encoding="utf-8"))


def test_entries(page_of):
    lines = page_of(SOURCE).splitlines()
    assert "measure(meter, *, samples=3)" in lines
    assert "Read the [`Meter`](#class-meter)." in lines
    assert r"| `samples` | How many, with \|error\| falling as they rise. |" in lines
    assert "| `value` | In volts. |" in lines
    assert "| `reset()` | Start again. |" in lines


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ('    """Read the `Meter`.', '    pass\n    """', "measure has no docstring"),
        ('    """A reading.', '    pass\n    """', "Reading has no docstring"),
        ('"""Start again."""', "pass", "Meter.reset has no docstring"),
        ('"""How many readings."""', "pass", "Meter.count has no docstring"),
        ("self._count", "self.offset", "Meter does not describe .*offset"),
        ("value: float", "value: float\n    unit: str", "Reading does not describe .*unit"),
        ("self.gain", "self._gain", "Meter describes .*gain"),
        ("samples=3", "count=3", "measure describes .*samples"),
        ("gain: a factor", "gain is a factor", "Meter has .* not of the form"),
    ],
)
def test_a_gap_is_refused(page_of, old, new, fault):
    with pytest.raises(make_api.Undocumented, match=fault):
        page_of(SOURCE.replace(old, new))
