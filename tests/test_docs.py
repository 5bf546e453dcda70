"""Every Python example in the README, the manual and the docstrings runs."""

import doctest
import inspect
import os
import re
from importlib.util import find_spec
from pathlib import Path

import pytest
import torch

import torchfractal
from scripts import reference
from tests.pictures import photo
from torchfractal import write_image

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = {
    f"{page.name}:{number}": source
    for page in PAGES
    for number, source in enumerate(
        re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M), 1
    )
}
needs_zarr = pytest.mark.skipif(not find_spec("zarr"), reason="zarr 3 needs Python 3.11")


@pytest.fixture
def pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image(photo(64, 96), "photo.png")
    for seed in range(12):
        folder = tmp_path / "photos" / ("cats", "dogs")[seed % 2]
        folder.mkdir(parents=True, exist_ok=True)
        write_image(photo(64, 64, seed=seed) // (1 + seed % 4), folder / f"{seed}.png")
    Path("coded/birds").mkdir(parents=True)
    torchfractal.encode("photo.png", effort=1).save("coded/birds/photo.png.frac")


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES)
def test_example_runs(example, pictures):
    if "import zarr" in EXAMPLES[example]:
        pytest.importorskip("zarr")
    names = {"__name__": "__main__"}
    exec(compile(EXAMPLES[example], example, "exec"), names)
    assert len(names) > 2, "the example defined nothing"


@pytest.mark.slow
@needs_zarr
def test_the_examples_in_docstrings_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner, names = doctest.DocTestRunner(), {"os": os, "torch": torch, "torchfractal": torchfractal}
    for name, thing in reference.entries().items():
        runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(thing), names, name, None, 0))
    assert runner.tries and not runner.failures


@needs_zarr
def test_the_reference_is_that_of_the_docstrings():
    assert reference.PAGE.read_text("utf-8") == reference.page(), "run python -m scripts.reference"


def anchors(page):
    headings = re.findall(r"^#+ (.*)", re.sub(r"(?ms)^```.*?^```", "", page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CONTRIBUTING.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"
