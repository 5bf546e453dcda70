"""The public names and signatures, as released. Lines and optional arguments may be added, and nothing else.

``python -m tests.test_public_interface`` prints the present list.
"""

import dataclasses
import subprocess
import sys
from pathlib import Path

import pytest

from scripts.reference import entries, signature
from torchfractal import fitting, prediction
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


def interface():
    return [
        *(name.removeprefix("results.") + signature(thing) for name, thing in entries().items()),
        *results(),
    ]


def test_the_interface_is_the_pinned_one():
    pytest.importorskip("zarr")
    assert sorted(interface()) == sorted(PINNED.read_text("utf-8").splitlines())


@pytest.mark.slow
def test_prediction_needs_no_import_of_its_own():
    subprocess.run([sys.executable, "-c", "import torchfractal; torchfractal.prediction.observe"], check=True)


if __name__ == "__main__":
    print("\n".join(interface()))
