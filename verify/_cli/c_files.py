"""What `torch-sa to-c` does, and whether a C file is the one for a certificate."""

from __future__ import annotations

from pathlib import Path

from torch_sa import to_c
from torch_sa._shared import require_name, stated_digest
from verify._cli.outcome import BadInput, Outcome, Status, reading
from verify._cli.problem import read_onnx
from verify._model.loop import ClosedLoop
from verify._result.report import line


def generate(path: Path, folder: Path | None, name: str, outputs: list[str] | None) -> Outcome:
    folder = folder or path.parent
    with reading():
        require_name(name)
    with reading(path):
        controller = read_onnx(path, outputs, "--controller-output ")
        code = to_c(controller, controller.n_inputs, name=name)
    try:
        code.save(folder)
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror or error
        raise BadInput(f"cannot write to {error.filename or folder}: {cause}") from None
    files = {"source": str(folder / f"{name}.c"), "header": str(folder / f"{name}.h")}
    rows = [line(label, text) for label, text in [*files.items(), ("digest", code.digest)]]
    return Outcome(
        Status.WRITTEN,
        "the C files are written",
        "\n".join(["Written", *rows]),
        {"files": files, "digest": code.digest},
    )


def read_c(path: Path) -> tuple[str, str]:
    """The source and the header beside it, whichever of them is named, with any line endings."""
    with reading():
        source, header = (path.with_suffix(end).read_text("utf-8-sig", "replace") for end in (".c", ".h"))
    return source, header


def c_mismatch(files: tuple[str, str], stored: ClosedLoop, asked: ClosedLoop | None) -> str | None:
    """Why the certificate does not cover the code. A problem's own digest goes before the one that is stored."""
    if not stored.n_roundings:
        return 'the proof is for real arithmetic; prove it again with precision = "float32"'
    if stored.is_narrow or not (asked or stored).digest:
        return "the certificate is older than generated C, or names no controller; prove it again"
    try:
        digest = stated_digest(*files)
    except ValueError as fault:
        return str(fault)
    proved = (asked or stored).digest
    return None if digest == proved else f"it is for the controller {digest[:16]}, and the proof for {proved[:16]}"
