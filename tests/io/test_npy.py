import io

import numpy as np
import pytest
from PIL import Image

from tests.rasters import same
from torchfractal.io import npy
from torchfractal.io.files import read_image, stated_shape

pytestmark = pytest.mark.filterwarnings("error")


def header(shape):
    np.lib.format.write_array_header_1_0(
        file := io.BytesIO(), {"shape": shape, "descr": "u1", "fortran_order": False}
    )
    return io.BytesIO(file.getvalue())


@pytest.mark.parametrize("shape", [(10**6, 10**6), (2, 2, 10**12), (1, 1, 10**6, 10**6)])
def test_the_header_alone_refuses_a_file(shape):
    with pytest.raises(Image.DecompressionBombError):
        npy.read_samples(header(shape), limited=True)
    with pytest.raises(ValueError, match="truncated"):
        read_image(header(shape))


@pytest.mark.parametrize("version", [(1, 0), (2, 0), (3, 0)])
def test_the_limit_applies_only_on_request(monkeypatch, version):
    np.lib.format.write_array(file := io.BytesIO(), samples := np.ones((10, 10, 16), "u1"), version)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 100)
    assert same(npy.read_samples(file, limited=True), samples)
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 1)
    assert read_image(io.BytesIO(file.getvalue())).shape == (16, 10, 10)


def test_the_stated_shape_is_the_headers(tmp_path):
    np.save(tmp_path / "a.npy", np.zeros((8, 9), "f4"))
    assert stated_shape(tmp_path / "a.npy") == ((1, 8, 9), 4)
