import dataclasses
import inspect
from pathlib import Path

import pytest

import torchfractal
from torchfractal import methods, nn
from torchfractal.cli.method_flags import METHOD_SETTINGS, QUANTIZER_CLASSES, QUANTIZER_SETTINGS


def test_the_table_has_every_field_of_every_method():
    fields = {name: {f.name for f in dataclasses.fields(cls)} for name, cls in methods.BY_NAME.items()}
    assert {name: set(settings) for name, settings in METHOD_SETTINGS.items()} == fields


@pytest.mark.parametrize("name", QUANTIZER_SETTINGS)
def test_the_table_has_every_argument_of_a_quantizer(name):
    arguments = inspect.signature(getattr(nn, QUANTIZER_CLASSES[name])).parameters
    assert set(QUANTIZER_SETTINGS[name]) == set(arguments)


def test_every_setting_has_a_flag(run):
    words = run("encode --help").out.split()
    for settings in [*METHOD_SETTINGS.values(), *QUANTIZER_SETTINGS.values()]:
        assert {"--" + setting.replace("_", "-") for setting in settings} <= set(words)


@pytest.mark.parametrize(
    ("flags", "quantizer"),
    [
        ("", None),
        ("--mean-bits 6 --min-scale -0.5", nn.MeanScaleQuantizer(mean_bits=6, min_scale=-0.5)),
        ("--quantizer linear --scale-bits 4 --offset-bits 6 --max-scale 1", nn.LinearQuantizer(4, 6, 1.0)),
        ("--quantizer rotated --scale-bits 3 --offset-bits 4", nn.RotatedQuantizer(3, 4)),
    ],
)
def test_flags_give_the_same_file_as_the_library(run, flags, quantizer):
    assert run(f"encode photo.png --method jacquin --block 4 --step 2 --isometries 1 {flags}").status == 0
    method = methods.Jacquin(block=4, step=2, isometries=1, quantizer=quantizer)
    assert Path("photo.frac").read_bytes() == torchfractal.encode("photo.png", method).to_bytes()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--offset-bits 4", "--offset-bits belongs to --quantizer linear or rotated"),
        ("--quantizer linear --mean-bits 4", "--mean-bits belongs to --quantizer mean-scale"),
        ("--quantizer rotated", "needs --scale-bits and --offset-bits"),
        ("--block 0", "block"),
    ],
)
def test_impossible_settings(refused, flags, words):
    assert words in refused(f"encode photo.png --method jacquin {flags}", status=2)


@pytest.mark.parametrize("flag", ["--step", "--scale-bits"])
def test_a_flag_of_another_method_names_its_owner(refused, monkeypatch, flag):
    monkeypatch.setitem(METHOD_SETTINGS, "bare", ())
    assert f"{flag} belongs to --method jacquin" in refused(f"encode photo.png --method bare {flag} 4", 2)
