import re

import pytest
import torch

from experiments.benchmarks import dark_scenes
from tests.pictures import photo
from torchfractal import write_image


def test_only_dark_tiles_are_taken_and_few_of_them(monkeypatch):
    monkeypatch.setattr(dark_scenes, "TILE", 8)
    image = photo(16, 35, channels=1) // 8
    image[:, :8, :8] = 200
    tiles = dark_scenes.dark_tiles(image)
    assert len(tiles) == dark_scenes.MOST_TILES and torch.equal(tiles[0], image[:, :8, 8:16])


@pytest.mark.slow
def test_a_quantizer_fitted_on_dark_images_gains_a_decibel_on_others(tmp_path, capsys):
    for seed, folder in enumerate(5 * ["train"] + ["sipi", "kodak"]):
        (tmp_path / folder).mkdir(exist_ok=True)
        write_image(photo(48, 48, channels=1, seed=seed) // 4, tmp_path / folder / f"{seed}.png")
    dark_scenes.main([str(tmp_path), "--kinds", "photographs", "--bits", "2", "--epochs", "1"])
    found = re.search(r"fitted on 5 photographs, scored on 2: .* gain (\S+),", capsys.readouterr().out)
    assert float(found[1]) > 1
