import json
from pathlib import Path

import pytest

import torchfractal


def test_text_and_json_describe_the_file(run):
    run("encode photo.png --method jacquin --block 4")
    facts = json.loads(run("info photo.frac --json").out)
    size = Path("photo.frac").stat().st_size
    assert (facts["width"], facts["height"], facts["channels"], facts["dtype"]) == (48, 40, 3, "uint8")
    assert (facts["bytes"], facts["bpp"]) == (size, pytest.approx(8 * size / (48 * 40)))
    assert facts["method"] == "jacquin"
    assert facts["settings"] == torchfractal.load("photo.frac").method.settings()
    assert {"width: 48", f"bytes: {size}", "  block: 4"} <= set(run("info photo.frac").out.splitlines())


def test_a_foreign_file_is_refused(refused):
    refused("info photo.png --json")


def test_a_method_without_settings_says_so(run):
    run("encode photo.png --method julia")
    assert run("info photo.frac").out.endswith("settings: none\n")
