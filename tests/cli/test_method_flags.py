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


def test_settings_of_one_method_choose_it(run):
    assert run("encode photo.png --block 4").status == 0
    assert torchfractal.load("photo.frac").method == methods.Jacquin(block=4)


def test_every_setting_has_a_flag(run):
    words = run("encode --help").out.replace("--no-", "--").split()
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


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--method adaptive --step 4", "--step belongs to --method jacquin"),
        ("--effort 1 --scale-bits 4", "--scale-bits belongs to --method jacquin"),
        ("--method jacquin --no-fractal", "--no-fractal belongs to --method adaptive"),
        ("--method jacquin --bpp 1", "--bpp belongs to --method adaptive"),
        ("--quality 50 --psnr 30", "not allowed with"),
        ("--quantizer rotatd", "or a fitted model"),
        ("--quantizer q.json --scale-bits 2", "cannot change"),
        ("--quality 0", "1 to 100"),
        ("--bpp nan", "positive number"),
        ("--effort 10", "effort"),
    ],
)
def test_flags_that_do_not_fit(refused, flags, words):
    assert words in refused(f"encode photo.png {flags}", status=2)


@pytest.mark.parametrize(
    ("flags", "settings", "target"),
    [
        ("--quality 30 --effort 1", {"effort": 1}, {"quality": 30}),
        ("--bpp 0.6 --no-fractal", {"fractal": False}, {"bpp": 0.6}),
        ("--psnr 35 --no-residual", {"residual": False}, {"psnr": 35}),
    ],
)
def test_adaptive_flags_give_the_same_file_as_the_library(run, flags, settings, target):
    assert run(f"encode photo.png {flags}").status == 0
    code = torchfractal.encode("photo.png", methods.Adaptive(**settings), **target)
    assert Path("photo.frac").read_bytes() == code.to_bytes()


@pytest.mark.parametrize(
    ("flags", "method", "version"),
    [
        ("--fast-decode", methods.Adaptive(fast_decode=True), 4),
        ("--no-fast-decode", methods.Adaptive(), 2),
        ("--tune models", methods.Adaptive(tune="models", fast_decode=True), 4),
        ("--tune models --no-fast-decode", methods.Adaptive(tune="models", fast_decode=False), 3),
    ],
)
def test_the_tune_chooses_the_layout_unless_a_flag_does(run, flags, method, version):
    assert run(f"encode photo.png {flags}").status == 0
    code = torchfractal.load("photo.frac")
    assert code == torchfractal.encode("photo.png", method) and code.version == version


@pytest.mark.parametrize("flag", ["--fast-decode", "--no-fast-decode"])
def test_only_the_default_coder_has_layouts(refused, flag):
    assert "fast-decode belongs to --method adaptive" in refused(
        f"encode photo.png --method jacquin {flag}", status=2
    )
