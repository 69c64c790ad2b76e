"""The `torch-sa` command."""

from verify._cli.entry import main

__all__ = ["main"]
