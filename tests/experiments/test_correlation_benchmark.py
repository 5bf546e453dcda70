from types import SimpleNamespace

import torch

import torchfractal
from experiments import timing
from experiments.benchmarks import correlation
from tests.pictures import photo

# What each run of a coder adds to the test's clock. The shortest are 8, 2 and 5, each in another round.
SECONDS = {"jacquin": [9, 8, 12], "spatial": [2, 3, 7], "texture": [6, 11, 5]}


def test_the_figures_are_each_coders_best_time_over_that_of_the_baseline(tmp_path, capsys, monkeypatch):
    image, encode = photo(40, 48, channels=1), torchfractal.encode
    (tmp_path / "classic").mkdir()
    torchfractal.write_image(image, tmp_path / "classic/lena.png")
    spent, warmed, left = [], set(), {name: list(runs) for name, runs in SECONDS.items()}

    def clocked(pixels, coder):
        if torch.equal(pixels, image):
            assert coder.name in warmed, "compiling would be timed"
            assert torch.get_num_threads() == 1
            spent.append(left[coder.name].pop(0))
        warmed.add(coder.name)
        return encode(pixels, coder)

    monkeypatch.setitem(vars(torchfractal), "encode", clocked)
    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: sum(spent)))
    correlation.main([str(tmp_path), "--images", "lena", "--repeats", "3"])
    assert (
        capsys.readouterr().out == f"lena       baseline 8.00 s, spatial {2 / 8:.2f}×, texture {5 / 8:.2f}×\n"
    )
    assert not any(left.values())
