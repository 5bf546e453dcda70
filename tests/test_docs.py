"""Every Python example in the README and the manual runs."""

import re
from pathlib import Path

import pytest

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


@pytest.fixture
def pictures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image(photo(64, 96), "photo.png")
    for seed in range(12):
        folder = tmp_path / "photos" / ("cats", "dogs")[seed % 2]
        folder.mkdir(parents=True, exist_ok=True)
        write_image(photo(64, 64, seed=seed) // (1 + seed % 4), folder / f"{seed}.png")


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES)
def test_example_runs(example, pictures):
    names = {"__name__": "__main__"}
    exec(compile(EXAMPLES[example], example, "exec"), names)
    assert len(names) > 2, "the example defined nothing"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
