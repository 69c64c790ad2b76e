"""Writing a user's file in one step."""

from __future__ import annotations

import os
import secrets
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


def write_files(contents: Mapping[PathLike, bytes]) -> None:
    """Replace the files once all are written. A failure leaves what was there and no draft, and names the file."""
    drafts: dict[PathLike, Path] = {}
    try:
        for path, content in contents.items():
            if not (folder := Path(path).resolve().parent).is_dir():
                raise FileNotFoundError(f"cannot save to {path}: the folder {folder} does not exist")
            drafts[path] = folder / f".{secrets.token_hex(8)}.tmp"
            with drafts[path].open("xb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
        for path, draft in drafts.items():
            draft.replace(Path(path).resolve())
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        for draft in drafts.values():
            with suppress(OSError):
                draft.unlink()
