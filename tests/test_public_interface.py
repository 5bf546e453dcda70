"""The public names and signatures, as released. Lines and optional arguments may be added, and nothing else.

``python -m tests.test_public_interface`` prints the present list.
"""

import dataclasses
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import torchfractal
from torchfractal import fitting, prediction

PINNED = Path(__file__).parent / "golden" / "interface.txt"

# The steps that the codec calls on a method or a quantizer are not for users.
MEMBERS = {
    "FractalCode": "from_bytes to_bytes save shape dtype bpp method icc_profile version",
    "Method": "settings",
    "Prediction": "measured",
    "FractalCodec": "forward method quality",
    "PSNRPredictor": "forward fit inverse",
    "MeanScaleQuantizer": "forward indices levels",
    "LinearQuantizer": "forward indices levels",
    "RotatedQuantizer": "forward indices levels angle",
}
NOT_CONSTRUCTED = {"FractalCode", "FormatError", "Method"}


def signature(thing):
    parameters = inspect.signature(thing).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif isinstance(thing, property) or thing.__name__ in NOT_CONSTRUCTED:
        yield name
    else:
        yield name + signature(thing)
    if inspect.isclass(thing):
        for member in MEMBERS.get(thing.__name__, "").split():
            yield from describe(f"{name}.{member}", getattr(thing, member))


def results():
    """The fields of what the functions return."""
    for kind in (
        prediction.Prediction,
        prediction.Decision,
        fitting.PredictorFit,
        fitting.QuantizerFit,
    ):
        names = [f.name for f in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind._fields
        yield from (f"{kind.__name__}.{name}" for name in names if not name.startswith("_"))


def interface():
    return [*describe("torchfractal", torchfractal), *results()]


def test_the_interface_is_the_pinned_one():
    assert sorted(interface()) == sorted(PINNED.read_text("utf-8").splitlines())


@pytest.mark.slow
def test_prediction_needs_no_import_of_its_own():
    subprocess.run([sys.executable, "-c", "import torchfractal; torchfractal.prediction.observe"], check=True)


if __name__ == "__main__":
    print("\n".join(interface()))
