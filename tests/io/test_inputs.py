import numpy as np
import pytest
import torch
from PIL import Image
from torchvision import tv_tensors

from tests.palettes import PALETTE_IMAGES
from tests.rasters import DTYPES, raster, same
from torchfractal.images.picture import to_unit
from torchfractal.io.inputs import as_picture, as_pictures, resolve_device

pytestmark = pytest.mark.filterwarnings("error")

ARRAY = np.random.default_rng(0).integers(0, 256, (20, 24, 3), dtype=np.uint8)
ARRAY.flags.writeable = False
TENSOR = torch.tensor(ARRAY).permute(2, 0, 1)
CPU = torch.device("cpu")


@pytest.fixture
def float64_default():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    "image",
    [
        TENSOR,
        (TENSOR.double() / 255).requires_grad_(),
        tv_tensors.Image(TENSOR),
        ARRAY,
        ARRAY[::-1].copy()[::-1],
        (ARRAY.astype(np.uint16) * 257).astype(">u2"),
        (ARRAY / 255).astype(">f8"),
        Image.fromarray(ARRAY),
    ],
)
def test_every_form_gives_the_same_picture(image, float64_default):
    with torch.device("meta"):
        unit = to_unit(as_picture(image).pixels)
    assert type(unit) is torch.Tensor
    assert not unit.requires_grad
    torch.testing.assert_close(unit, TENSOR.float() / 255)


def test_overshoot_is_clamped_on_a_copy():
    values = [-0.125, 1.125] + [0.5] * 8
    image = torch.tensor([values])
    assert as_picture(image).pixels.tolist() == [[[0, 1, *values[2:]]]]
    assert image.tolist() == [values]


@pytest.mark.parametrize("dtype", DTYPES)
def test_raw_pictures_keep_dtype_and_values(dtype):
    tensor = torch.from_numpy(raster(dtype, 3))
    array = tensor.permute(1, 2, 0).numpy().astype(np.dtype(dtype).newbyteorder())
    for images in (tensor, array, tensor[None], array[None], [array]):
        (picture,), _ = as_pictures(images, raw=True)
        assert picture.raw and same(picture.pixels, tensor)


def test_raw_pictures_of_other_kinds():
    for tensor in (TENSOR > 9, TENSOR.bfloat16()):
        assert as_picture(tensor, raw=True).pixels.dtype == tensor.dtype
    assert same(as_picture(Image.new("I", (1, 1), -5), raw=True).pixels, torch.tensor([[[-5]]]).int())
    assert as_picture(PALETTE_IMAGES["plain"](), raw=True).indexed is not None
    with pytest.raises(ValueError, match="at most 16 channels"):
        as_picture(torch.zeros(17, 2, 2), raw=True)


def test_a_raw_picture_is_converted_when_an_ordinary_one_is_asked_for():
    picture = as_picture(as_picture(TENSOR.short(), raw=True))
    assert not picture.raw and same(picture.pixels, TENSOR.to(torch.uint16))


def test_booleans_are_one_bit_images():
    assert as_picture(np.array([[False, True]])).pixels.tolist() == [[[0, 255]]]


@pytest.mark.parametrize("dtype", ["i1", "i2", ">i2", "i4", "u4", "i8", "u8", np.ulonglong])
def test_other_integers_keep_their_values(dtype):
    values = [[0, 100, min(np.iinfo(dtype).max, 65535)]]
    array = np.array(values, dtype)
    for image in (array, array[None, ..., None], torch.tensor(values).to(getattr(torch, array.dtype.name))):
        pixels = as_pictures(image)[0][0].pixels
        assert (pixels.tolist(), pixels.dtype) == ([values], torch.uint8 if dtype == "i1" else torch.uint16)


def test_small_integers_are_16_bit_too_with_a_warning_for_int64():
    assert as_picture(TENSOR.short()).pixels.dtype == torch.uint16
    with pytest.warns(UserWarning, match="uint8 if its white is 255"):
        assert as_picture(TENSOR.long()).pixels.dtype == torch.uint16


@pytest.mark.parametrize(
    ("image", "error", "fix"),
    [
        (torch.tensor([[0.5, torch.nan]]), ValueError, "NaN"),
        (TENSOR.float(), ValueError, "255"),
        (TENSOR.float(), ValueError, "max_error= or lossless=True"),
        (torch.zeros(40, 20, 20), ValueError, "torchfractal.zarr.Frac"),
        (TENSOR / 127.5 - 1, ValueError, "normalisation"),
        (TENSOR.permute(1, 2, 0), ValueError, r"permute\(2, 0, 1\)"),
        (TENSOR.numpy(), ValueError, r"transpose\(1, 2, 0\)"),
        (TENSOR[:, :0], ValueError, "empty"),
        (TENSOR[None], ValueError, "one image"),
        (np.array([[-1024, 65000]], np.int32), ValueError, "from -1024 to 65000; rescale"),
        (torch.tensor([[65000, 66000]], dtype=torch.int32), ValueError, "subtract 65000"),
        (np.array([[0, 65536]], np.uint32), ValueError, "rescale"),
        (np.array([[0, 2**63]], np.uint64), ValueError, f"to {2**63}; rescale"),
        (ARRAY.astype(complex), TypeError, "complex128"),
        (TENSOR.cfloat(), TypeError, "complex64"),
        (b"\x89PNG", ValueError, "cannot read the image's bytes"),
        (None, TypeError, "NoneType"),
    ],
)
def test_bad_images_name_the_fix(image, error, fix):
    with pytest.raises(error, match=fix):
        as_picture(image)


def test_batches(tmp_path):
    Image.fromarray(ARRAY).save(tmp_path / "a.png")
    for batch in (torch.stack([TENSOR] * 2), np.stack([ARRAY] * 2), (ARRAY, tmp_path / "a.png")):
        pictures, batched = as_pictures(batch)
        assert batched
        assert [torch.equal(picture.pixels, TENSOR) for picture in pictures] == [True, True]
    assert as_pictures([]) == as_pictures(torch.zeros(0, 3, 4, 4)) == ([], True)
    assert not as_pictures(str(tmp_path / "a.png"))[1]


def test_devices(monkeypatch):
    assert resolve_device(None, torch.device("meta")).type == "meta"
    assert resolve_device("cpu", torch.device("meta")) == CPU
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    for device in ("cuda", "gpu", "meta"):
        with pytest.raises(ValueError, match='"cpu"'):
            resolve_device(device, CPU)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert resolve_device("cuda:1", CPU) == torch.device("cuda:1")
    with pytest.raises(ValueError, match="cuda:1"):
        resolve_device("cuda:2", CPU)
    monkeypatch.setattr(torch.cuda, "_is_in_bad_fork", lambda: True)
    with pytest.raises(ValueError, match="spawn"):
        resolve_device("cuda", CPU)
