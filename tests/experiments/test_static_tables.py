import pytest
import torch

from experiments.fitting.static_tables import fit, image_of, main
from tests.pictures import photo, portrait
from torchfractal import decode, encode, write_image
from torchfractal.bitstream import tans
from torchfractal.methods.adaptive.format.static import tables, writer
from torchfractal.methods.adaptive.format.tables import RELEASED


def test_tables_fitted_to_a_few_images_code_any_other(tmp_path, monkeypatch):
    write_image(portrait()[:, :96, :96], path := tmp_path / "portrait.png")
    arrays = fit(list(filter(None, (image_of([[path]], seed) for seed in range(4)))), rounds=1)
    shipped = tables.shipped().arrays
    assert {k: (a.shape, a.dtype) for k, a in arrays.items()} == {
        k: (a.shape, a.dtype) for k, a in shipped.items()
    }
    assert (arrays["counts"].sum(1) == tans.STATES).all() and arrays["counts"][:, tans.ESCAPE].all()

    before, fitted = encode(photo(), tune="models").to_bytes(), tables.StaticTables(arrays)
    expected = decode(before)
    for module in tables, writer:
        monkeypatch.setattr(module, "shipped", lambda: fitted)
    after = encode(photo(), tune="models").to_bytes()
    assert after != before and torch.equal(decode(after), expected)


def test_refitting_refuses_the_folder_of_a_released_format(tmp_path, capsys):
    with pytest.raises(SystemExit):
        main([str(tmp_path), "--output", str(RELEASED[0])])
    assert "released format" in capsys.readouterr().err
