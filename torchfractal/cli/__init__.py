"""The command line: one module a command, each with ``add_arguments`` and ``run``.

A command imports torch only inside ``run``, so that help and usage errors come at once.
"""

import argparse
import os
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from torchfractal import __version__
from torchfractal._support.messages import UsageError, complain, explain
from torchfractal.cli import compare, compile, decode, demo, encode, fit, info, predict
from torchfractal.cli.streams import StandardInput

__all__ = ["main"]

_COMMANDS = {
    "encode": encode,
    "decode": decode,
    "info": info,
    "compare": compare,
    "predict": predict,
    "fit": fit,
    "demo": demo,
    "compile": compile,
}

# The last two are what a shell reports for a program that SIGINT or SIGPIPE ended.
_FAILED, _MISUSED, _INTERRUPTED, _PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit status. A failure is one line on standard error."""
    # OpenMP reads this as torch loads. Its threads otherwise spin, which is ruinous beside a busy process.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    try:
        status = _run(argv)
        # A closed pipe must surface here, not in the interpreter's last flush.
        print(end="", flush=True)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _PIPE_CLOSED
    except Exception as error:
        complain("error", explain(error))
        return _MISUSED if isinstance(error, UsageError) else _FAILED
    return status


def _run(argv: Sequence[str] | None) -> int:
    try:
        args = _parser().parse_args(_with_joined_values(sys.argv[1:] if argv is None else argv))
    except SystemExit:  # --help or --version has answered
        return 0
    if sum(isinstance(value, StandardInput) for value in vars(args).values()) > 1:
        raise UsageError("standard input holds one file; give - once, and name the other files")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain("warning", str(message))
        return _COMMANDS[args.command].run(args)


def _with_joined_values(words: Sequence[str]) -> list[str]:
    """The words with ``--nodata`` joined to its value, since argparse takes -3.4e38 for a flag."""
    joined: list[str] = []
    for word in words:
        if joined[-1:] == ["--nodata"] and not word.startswith("--"):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}; see '{self.prog} --help'")


def _parser() -> _Parser:
    # No abbreviations: a script that used one would break when a later flag shared its prefix.
    parser = _Parser(prog="torchfractal", description="A fractal image codec.", allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"torchfractal {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, command in _COMMANDS.items():
        command.add_arguments(
            commands.add_parser(name, help=command.SUMMARY, description=command.SUMMARY, allow_abbrev=False)
        )
    return parser
