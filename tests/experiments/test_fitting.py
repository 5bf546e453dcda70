import numpy as np
import pytest
import torch

from experiments.fitting.adaptive import filter_example, main
from experiments.fitting.priors import fit_priors, fit_rates
from experiments.fitting.restoration import train_filter
from tests.pictures import photo
from torchfractal import write_image
from torchfractal.bitstream.entropy import initial_state
from torchfractal.methods import Adaptive
from torchfractal.methods.adaptive.encoder import rates
from torchfractal.methods.adaptive.format import tables
from torchfractal.methods.adaptive.format.payload import Symbols
from torchfractal.methods.adaptive.format.restoration import network

METHOD = Adaptive(effort=2)


@pytest.fixture(scope="module")
def coded():
    images = photo(128, 128).float()[None]
    return images, METHOD.choose(images).tree


@pytest.mark.parametrize(
    ("shipped", "fit"), [(lambda: tables.shipped("priors"), fit_priors), (rates.shipped, fit_rates)]
)
def test_fitted_tables_have_the_layout_of_the_shipped_ones(coded, shipped, fit):
    def layout(arrays):
        return [(key, array.shape, array.dtype) for key, array in arrays.items() if key.startswith("hybrid")]

    assert layout(fit([coded[1]], METHOD.tools)) == layout(shipped())


def test_priors_fitted_to_an_image_shrink_its_file(coded, monkeypatch):
    (before,) = METHOD.write(Symbols(coded[1], [None]), (3, 128, 128))
    priors = fit_priors([coded[1]], METHOD.tools)
    monkeypatch.setattr(tables, "_initial_state", lambda name: initial_state(tables.priors_in(priors, name)))
    (after,) = METHOD.write(Symbols(coded[1], [None]), (3, 128, 128))
    assert len(after) < len(before)


def test_training_lowers_the_error(coded):
    example = filter_example(*coded, METHOD)
    arrays = train_filter([example], 120)
    assert {key: np.shape(a) for key, a in arrays.items()} == {
        key: np.shape(a) for key, a in tables.shipped("filter").items()
    }
    weights = {name: torch.from_numpy(array) for name, array in arrays.items()}
    left = example.error - network(example.cells[None], example.classes[None], weights)[0]
    after, before = (error.square().mean((1, 2)) @ example.weight for error in (left, example.error))
    assert after < before


@pytest.mark.parametrize("table", ["priors", "filter"])
def test_refitting_refuses_the_folder_of_a_released_format(table, tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([str(tmp_path), table, "--output", str(tables.RELEASED[0] / ".." / "v1")])
    assert "released format" in capsys.readouterr().err


def test_refitted_priors_go_to_the_output_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_image(photo(64, 64), "photo.png")
    main([".", "priors"])
    assert "hybrid/split/counts" in np.load("results/tables/priors.npz")
