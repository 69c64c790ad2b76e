"""What is slow to make is kept on disk. A file is named by all that it depends on, and starts with its own digest."""

from __future__ import annotations

import hashlib
import os
import secrets
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def cached(name: str, key: object, make: Callable[[], bytes]) -> bytes:
    """The bytes that were made for this name and the key's `repr`. Without a usable folder they are made each time."""
    stem, suffix = os.path.splitext(name)
    file = f"{stem}-{hashlib.sha256(repr(key).encode()).hexdigest()[:32]}{suffix}"
    with suppress(OSError):
        stored = (_cache_folder() / file).read_bytes()
        if stored[:32] == hashlib.sha256(stored[32:]).digest():
            return stored[32:]
    data = make()
    with suppress(OSError):
        _keep(_cache_folder() / file, hashlib.sha256(data).digest() + data)
    return data


def digest_of_sources(folders: list[Path]) -> bytes:
    files = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    return hashlib.sha256(b"".join(hashlib.sha256(path.read_bytes()).digest() for path in files)).digest()


def _cache_folder() -> Path:
    """Raises OSError if it would lie in a home folder and there is none."""
    shared = os.environ.get("XDG_CACHE_HOME", "")
    folder = Path(os.environ.get("TORCH_SA_CACHE") or Path(shared if os.path.isabs(shared) else "~/.cache", "torch-sa"))
    if not str(folder).startswith("~"):
        return folder
    home = Path(os.path.expanduser(folder.parts[0]))
    if not (home.is_absolute() and home.is_dir()):
        raise FileNotFoundError("there is no home folder")
    return home.joinpath(*folder.parts[1:])


def _keep(path: Path, data: bytes) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(data)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
