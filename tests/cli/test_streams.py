"""``-`` and other streams in place of files, and names that the console cannot spell."""

import io
import json
import os
import shutil
import sys
from pathlib import Path

import pytest
import torch

import torchfractal
from tests.pictures import photo
from torchfractal import load_model
from torchfractal.cli import main
from torchfractal.comparison.figures import draw_crops, draw_curves
from torchfractal.methods import Jacquin

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs POSIX files, and any bytes in a name")


class Terminal(io.BytesIO):
    def isatty(self):
        return True


@pytest.fixture
def pipe(monkeypatch):
    """Run a command between pipes that take only ASCII text; return its status, output and messages."""

    def pipe(line, data=b"", kind=io.BytesIO):
        streams = {"stdin": kind(data), "stdout": kind(), "stderr": io.BytesIO()}
        with monkeypatch.context() as patch:
            for name, stream in streams.items():
                patch.setattr(sys, name, io.TextIOWrapper(stream, "ascii", newline="\n"))
            return main(line.split()), streams["stdout"].getvalue(), streams["stderr"].getvalue().decode()

    return pipe


@pytest.fixture
def png():
    return Path("photo.png").read_bytes()


@pytest.fixture
def frac():
    return torchfractal.encode("photo.png", "jacquin").to_bytes()


@pytest.mark.parametrize("files", ["-", "- -o -", "photo.png -o -"])
def test_encode_pipes_only_the_file(pipe, png, frac, files):
    status, out, err = pipe(f"encode {files} --method jacquin", png)
    assert (status, out, [*Path().iterdir()]) == (0, frac, [Path("photo.png")])
    assert f"standard output: 48x40, 3 channels, {len(frac):,} bytes" in err


@pytest.mark.parametrize(("channels", "suffix"), [(3, "png"), (5, "npy")])
def test_decode_chooses_a_format_that_holds_the_image(pipe, channels, suffix):
    (code := torchfractal.encode(photo(16, 16, channels), "jacquin")).save("a.frac")
    assert pipe("decode a.frac -q") == (0, b"", "")
    assert torch.equal(torchfractal.read_image(f"a.{suffix}"), torchfractal.decode(code))
    assert pipe("decode - -q", code.to_bytes()) == (0, Path(f"a.{suffix}").read_bytes(), "")


def test_info_and_predict_read_a_pipe(pipe, png, frac):
    facts = json.loads(pipe("info - --json", frac)[1])
    assert (facts["file"], facts["bytes"]) == ("-", len(frac))
    piped, named = (
        json.loads(pipe(f"predict {name} --block 8 --json", png)[1]) for name in ("-", "photo.png")
    )
    assert piped == named | {"file": "-"}
    assert "standard input: not a .frac file" in pipe("info -", png)[2]


def test_a_model_goes_through_a_pipe(pipe):
    Path("in").mkdir()
    for seed in range(3):
        torchfractal.write_image(photo(16, 16, channels=1, seed=seed), f"in/{seed}.png")
    status, model, err = pipe("fit quantizer in -o - --epochs 1")
    assert (status, "held-out PSNR" in err, [*Path().glob("*.plot.png")]) == (0, True, [])
    assert pipe("encode in -o out --quantizer - -j 1 -q", model) == (0, b"", "")
    assert torchfractal.load("out/0.png.frac").method == Jacquin(quantizer=load_model(io.BytesIO(model)))


def test_the_file_behind_standard_input_is_not_replaced(png, monkeypatch, capsys):
    with Path("photo.png").open() as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        assert main(["encode", "-", "-o", "photo.png", "--force"]) == 1
    assert "is the input" in capsys.readouterr().err and Path("photo.png").read_bytes() == png


def test_a_file_named_dash_needs_its_folder(pipe, frac):
    assert pipe("encode photo.png -o ./- --method jacquin -q") == (0, b"", "")
    assert json.loads(pipe("info ./- --json")[1])["bytes"] == len(frac)


@pytest.mark.parametrize(
    "line",
    [
        "encode . -o -",
        "encode - -o .",
        "encode - --quantizer -",
        "compare - -o -",
        "demo -o -",
        "fit predictor -",
    ],
)
def test_a_dash_that_makes_no_sense_is_refused(refused, line):
    refused(line, status=2)


def test_a_terminal_gets_no_binary_and_is_not_waited_for(pipe, frac):
    status, out, err = pipe("encode photo.png -o -", kind=Terminal)
    assert (status, out, "is a terminal" in err) == (1, b"", True)
    assert pipe("encode photo.png -o - --method jacquin -f", kind=Terminal)[:2] == (0, frac)
    assert "nothing is piped" in pipe("info -", kind=Terminal)[2]


@linux_only
def test_streams_with_names(capfdbinary, frac):
    assert main(["encode", "photo.png", "-o", "/dev/stdout", "--method", "jacquin"]) == 0
    assert capfdbinary.readouterr().out == frac
    Path("a.frac").write_bytes(frac)
    os.mkfifo("fifo")
    with os.fdopen(os.open("fifo", os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        assert main(["decode", "a.frac", "-o", "fifo"]) == 0
        assert torch.equal(torchfractal.read_image(reader), torchfractal.decode(frac))


@linux_only
@pytest.mark.parametrize(("name", "spelt"), [("猫", rb"\u732b"), ("\udcff", rb"\udcff")])
def test_names_that_the_console_cannot_spell(pipe, name, spelt):
    Path(name).mkdir()
    for stem in (name, "z"):
        shutil.copy("photo.png", f"{name}/{stem}.png")
    file = f"{name}/{name}"
    for line in (
        f"encode {file}.png --block 8",
        f"decode {file}.frac -o {name}.png",
        f"info {file}.frac",
        f"encode {name} -o out{name} --block 8 -j 1",
        f"predict {name} --block 8",
    ):
        status, out, err = pipe(line)
        assert (status, spelt in out, err) == (0, True, ""), line
    assert out.count(b" dB (") == 2
    assert json.loads(pipe(f"info {file}.frac --json")[1])["file"] == f"{file}.frac"
    report = Path(f"out{name}/encode-report.jsonl").read_text("utf-8")
    assert {json.loads(line)["source"] for line in report.splitlines()} == {
        f"{name}.png",
        f"{name}.frac",
        "z.png",
    }
    assert spelt.decode() in pipe(f"info {name}.absent")[2]


@pytest.mark.filterwarnings("error")
def test_figures_escape_what_their_font_lacks():
    name, spelt, image = "é猫\udcff", r"é\u732b\udcff", photo(8, 8)
    assert draw_crops(name, image, {}) == draw_crops(spelt, image, {})
    assert draw_curves({name: [{"torchfractal": []}]}, dpi=20).startswith(b"\x89PNG")
