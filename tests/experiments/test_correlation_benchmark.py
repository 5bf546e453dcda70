import re

from experiments.benchmarks import correlation
from tests.pictures import photo
from torchfractal import write_image


def test_it_prints_both_ratios(tmp_path, capsys):
    (tmp_path / "classic").mkdir()
    write_image(photo(32, 48, channels=1), tmp_path / "classic/lena.png")
    correlation.main([str(tmp_path), "--images", "lena", "--repeats", "1"])
    assert re.fullmatch(
        r"lena +baseline [\d.]+ s, spatial [\d.]+×, texture [\d.]+×\n", capsys.readouterr().out
    )
