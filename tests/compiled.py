"""The mark of the tests that compile generated C."""

import shutil

import pytest

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")
