"""The public names, signatures and flags, as released. Only lines and optional arguments may be added.

``python -m tests.test_public_interface`` prints the present list.
"""

import argparse
import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest

from scripts.reference import entries, signature
from torchfractal import fitting, prediction
from torchfractal.cli import _parser
from torchfractal.comparison.model_result import ModelComparison, Row

PINNED = Path(__file__).parent / "golden" / "interface.txt"


def results():
    """The fields of what the functions return."""
    for kind in (
        prediction.Prediction,
        prediction.Decision,
        fitting.PredictorFit,
        fitting.QuantizerFit,
        ModelComparison,
        Row,
    ):
        names = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
        yield from (f"{kind.__name__}.{name}" for name in names if not name.startswith("_"))


def flags(parser):
    """Each command with each of its flags, and with each value of a flag that has a choice of them."""
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        elif action.option_strings and action.dest != "help":
            values = [f" {choice}" for choice in action.choices or ()] or [""]
            yield from (f"{parser.prog} {flag}{value}" for flag in action.option_strings for value in values)


def interface():
    return [
        *(name.removeprefix("results.") + signature(thing) for name, thing in entries().items()),
        *results(),
        *flags(_parser()),
    ]


def test_the_interface_is_the_pinned_one():
    pytest.importorskip("zarr")
    assert sorted(interface()) == sorted(PINNED.read_text("utf-8").splitlines())


@pytest.mark.slow
def test_prediction_needs_no_import_of_its_own():
    subprocess.run([sys.executable, "-c", "import torchfractal; torchfractal.prediction.observe"], check=True)


if __name__ == "__main__":
    print("\n".join(interface()))
