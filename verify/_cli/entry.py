"""The command's arguments, and the one place where an ending becomes output and an exit code."""

from __future__ import annotations

import argparse
import io
import json
import os
import signal
import sys
import threading
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from verify._cli.outcome import BadInput, Outcome, Status, is_refusal_of_the_host, remark
from verify._model.names import release

_CODES = (
    "exit codes: 0 certified, 1 not certified, 2 bad input, 3 crashed, 4 refuted by a counterexample, 130 interrupted"
)
_INTERRUPTED = Outcome(Status.INTERRUPTED, "interrupted")


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    return _finish(_attempt(arguments), arguments)


def _finish(outcome: Outcome, arguments: Sequence[str]) -> int:
    try:
        if "--json" in arguments:
            print(json.dumps(outcome.record, allow_nan=False), flush=True)
        elif outcome.text:
            print(outcome.text, flush=True)
    except Exception:
        traceback.print_exc()
        return Status.CRASHED.value
    return outcome.status.exit_code


def _attempt(arguments: Sequence[str]) -> Outcome:
    try:
        options = _parser().parse_args(arguments)
        with _exiting_on_interrupt(arguments):
            from verify._cli import c_files, commands, margins  # this takes seconds, so --help comes first
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: remark(f"warning: {message}")
            if options.command == "verify":
                return commands.verify_problem(
                    options.problem, options.output, quiet=options.quiet, resume=options.resume
                )
            if options.command == "margins":
                return margins.find_margins(options.problem, options.output, quiet=options.quiet)
            if options.command == "to-c":
                return c_files.generate(options.controller, options.output, options.name, options.controller_output)
            return commands.check_certificate(
                options.certificate, options.problem, options.limit_factor, options.report, options.c_file
            )
    except BadInput as fault:
        outcome = Outcome(Status.BAD_INPUT, str(fault))
    except KeyboardInterrupt:
        outcome = _INTERRUPTED
    except SystemExit:
        raise
    except BaseException as error:  # a panic in a compiled extension is no Exception
        if is_refusal_of_the_host(error):
            outcome = Outcome(Status.CRASHED, str(error))
        else:
            traceback.print_exc()
            outcome = Outcome(Status.CRASHED, f"crashed, with no verdict: {type(error).__name__}: {error}")
    remark(outcome.reason)
    return outcome


@contextmanager
def _exiting_on_interrupt(arguments: Sequence[str]) -> Iterator[None]:
    """End the process at Ctrl-C. Raised inside a library's import, it could be lost, or become another error."""

    def leave(*_: object) -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        remark(_INTERRUPTED.reason)
        os._exit(_finish(_INTERRUPTED, arguments))

    is_ours = threading.current_thread() is threading.main_thread()
    is_ours = is_ours and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours:
        signal.signal(signal.SIGINT, leave)
    try:
        yield
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


class _Version(argparse.Action):
    """Looks the version up only when it is asked for, as that takes longer than all the rest of --help."""

    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> None:
        print(f"torch-sa {release()}")
        parser.exit()


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BadInput(f"{message}; see {self.prog} --help")


def _parser() -> argparse.ArgumentParser:
    summary = "Checked stability proofs for a neural controller in closed loop with a plant."
    parser = _Parser(prog="torch-sa", description=summary, epilog=_CODES, allow_abbrev=False)
    choices = parser.add_subparsers(dest="command", required=True, metavar="{verify,margins,check,to-c}")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return choices.add_parser(name, help=purpose, description=purpose, epilog=_CODES, allow_abbrev=False)

    verify = command("verify", "search for a proof, and write the certificate, the reports and a plot")
    verify.add_argument(
        "problem", type=Path, help="a TOML file with the plant, an ONNX controller, and the bounds or an initial box"
    )
    verify.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="by default NAME-result, beside NAME.toml")
    verify.add_argument("-q", "--quiet", action="store_true", help="print no progress")
    verify.add_argument("--resume", action="store_true", help="go on from the last proof that the folder holds")
    margins = command("margins", "prove the loop's margins, and write their certificates, the reports and a plot")
    margins.add_argument("problem", type=Path, help="a problem file, with an initial box or with no bounds")
    margins.add_argument(
        "-o", "--output", type=Path, metavar="FOLDER", help="by default NAME-margins, beside NAME.toml"
    )
    margins.add_argument("-q", "--quiet", action="store_true", help="print no progress")
    check = command("check", "check a certificate again, with no solver")
    check.add_argument("certificate", type=Path, help="a file written by torch-sa verify or by save")
    check.add_argument("--problem", type=Path, help="also confirm that the certificate is for this problem file")
    check.add_argument("--report", type=Path, metavar="PAGE", help="also write an HTML page for a reviewer")
    limits = "multiply the limits on a certificate's size and cost, for a file that you trust; inf lifts them"
    check.add_argument("--limit-factor", type=float, default=1, metavar="FACTOR", help=limits)
    check.add_argument(
        "--c-file", type=Path, metavar="FILE", help="also confirm that the proof covers this generated C"
    )
    to_c = command("to-c", "write a controller as C99, which a proof in float32 covers")
    to_c.add_argument("controller", type=Path, help="an ONNX file")
    to_c.add_argument("-o", "--output", type=Path, metavar="FOLDER", help="by default that of the controller")
    to_c.add_argument("--name", default="controller", help="a C identifier, for the files, functions and macros")
    to_c.add_argument(
        "--controller-output", action="append", metavar="NAME", help="the output to take; repeat it for states"
    )
    to_c.epilog = "exit codes: 0 written, 2 bad input, 3 crashed, 130 interrupted"
    for each in parser, verify, margins, check, to_c:
        each.add_argument("--json", action="store_true", help="print one JSON object, also after an error")
        each.add_argument("--version", action=_Version, nargs=0, help="print the version")
    return parser
