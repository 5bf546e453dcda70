import re

from experiments.benchmarks import collapse
from tests.pictures import photo
from torchfractal import write_image


def test_it_prints_the_cost_and_counts_the_collapses(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(collapse, "TILE", 32)
    monkeypatch.setattr(
        collapse, "CODERS", {name: collapse.CODERS[name] for name in ("jacquin", "rotated 2+2")}
    )
    for name in ("classic/lena", "classic/lena256", "kodak/sky"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        image = photo(32, 64, channels=1)
        write_image(200 + image // 16 if "sky" in name else image, tmp_path / f"{name}.png")
    collapse.main([str(tmp_path), "--repeats", "1"])
    *costs, spared, mended = capsys.readouterr().out.splitlines()
    assert [bool(re.search(r"time \d+% at 32, ", line)) for line in costs] == [True, True]
    assert "0 of 2 tiles collapse, +0.0 dB" in spared
    assert re.search(r"[12] of 2 tiles collapse, \+[1-9]", mended)
