"""Every paper's script runs on tiny images."""

import pytest

from experiments.__main__ import PAPERS, main
from tests.pictures import photo
from torchfractal import write_image

CLASSIC = ["airplane", "baboon", "baboon256", "barbara", "boat", "lena", "lena256", "peppers"]
SIPI = ["4.1.01", "4.2.04", "5.1.09", "5.2.10", "7.1.01", "boat.512", "elaine.512", "house"]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    root = tmp_path_factory.mktemp("data")
    for folder, names in {"classic": CLASSIC, "sipi": SIPI, "train": range(10)}.items():
        (root / folder).mkdir()
        for seed, name in enumerate(names):
            image = photo(48, 48, channels=1, seed=seed + len(folder)) // (1 + seed % 3)
            write_image(image, root / folder / f"{name}.png")
    return root


@pytest.mark.parametrize("paper", PAPERS)
def test_script_reports_tables_and_figures(paper, data, tmp_path):
    main([str(data), "--quick", "--only", paper, "-o", str(tmp_path)])
    report = (tmp_path / paper / "report.md").read_text("utf-8")
    assert "| --- |" in report
    assert "paper" in report.lower()
    assert list((tmp_path / paper).glob("*.png"))


def test_a_folder_without_the_images_is_explained(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([str(tmp_path)])
    assert "lacks classic, sipi, train" in capsys.readouterr().err
