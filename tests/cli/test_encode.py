from pathlib import Path

import pytest
import torch

import torchfractal


@pytest.mark.parametrize(
    ("option", "target"), [("", "photo.frac"), ("-o b.frac", "b.frac"), ("-o out", "out/photo.frac")]
)
def test_where_the_file_goes(run, option, target):
    Path("out").mkdir()
    status, out, _ = run(f"encode photo.png {option}")
    data = Path(target).read_bytes()
    assert status == 0
    assert data == torchfractal.encode("photo.png").to_bytes()
    assert f"{len(data):,} bytes" in out


def test_only_force_replaces_a_file(run, refused):
    Path("photo.frac").write_text("precious")
    assert "--force" in refused("encode photo.png")
    assert run("encode photo.png --force --quiet") == (0, "", "")
    assert torchfractal.load("photo.frac").shape == (3, 40, 48)


def test_the_output_is_checked_before_the_input_is_read(refused):
    Path("broken.png").write_text("not an image")
    assert "--force" in refused("encode broken.png -o photo.png")
    assert "broken.png" in refused("encode broken.png")


def test_the_input_is_never_replaced(refused):
    Path("out").mkdir()
    assert "is the input" in refused("encode photo.png -o out/../photo.png --force")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("absent.png", "absent.png does not exist"),
        (".", "is a folder"),
        ("photo.png -o absent/a.frac", "no folder absent"),
        ("photo.png -o absent/", "no folder absent"),
        ("photo.png --device abacus", "abacus"),
    ],
)
def test_bad_arguments(refused, arguments, words):
    assert words in refused(f"encode {arguments}")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_cuda_without_a_gpu(refused):
    assert "cuda" in refused("encode photo.png --device cuda").lower()


@pytest.mark.filterwarnings("default")
def test_a_misleading_extension_gives_a_warning(run):
    status, _, errors = run("encode photo.png -o small.jpg")
    assert status == 0
    assert "small.jpg is a .frac file" in errors
    assert run("encode photo.png -o small.bin --quiet") == (0, "", "")
