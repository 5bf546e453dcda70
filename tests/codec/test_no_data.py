"""``nodata=``: those samples come back, no others turn into it, and no resizing blends it in."""

import io
import math

import numpy as np
import pytest
import tifffile
import torch

from experiments.accelerator import accelerator
from tests.pictures import photo
from tests.rasters import DTYPES, same
from tests.tiling import no_tiles, small_tiles
from torchfractal import FractalCode, decode, encode
from torchfractal.cli import main

_ROWS, _COLUMNS = np.mgrid[:72, :100]
HOLE = (_ROWS > 40 + _COLUMNS // 8)[None]
TARGETS = [{"max_error": 3}, {"lossless": True}, {"quality": 30}, {"psnr": 35}]


def scene(dtype, nodata, first):
    """A slope that starts at ``first``, with a hole in it."""
    values = first + _COLUMNS[None] + _ROWS // 8
    return torch.from_numpy(np.where(HOLE, nodata, values + (values == nodata)).astype(dtype))


SCENES = {
    "above": ("u2", 65535, 1000),
    "just below": ("u1", 0, 1),
    "just above": ("u1", 255, 146),
    "amid": ("i2", 0, -50),
    "far below": ("i4", -100_000, 5),
    "a byte with a sign": ("i1", -128, 19),
}


@pytest.mark.parametrize("name", SCENES)
@pytest.mark.parametrize("target", TARGETS, ids=str)
@pytest.mark.parametrize("tiling", [no_tiles, small_tiles])
def test_no_data_stays_in_its_places(name, target, tiling):
    samples, nodata = scene(*SCENES[name]), SCENES[name][1]
    with tiling():
        code = FractalCode.from_bytes(encode(samples, nodata=nodata, **target).to_bytes())
    assert (code.nodata, code.version, code.dtype) == (nodata, 4, samples.dtype)
    decoded = decode(code).long().numpy()
    assert np.array_equal(decoded == nodata, HOLE)
    if "max_error" in target or "lossless" in target:
        assert abs(decoded - samples.long().numpy()).max() <= target.get("max_error", 0)
    assert same(decode(code, crop=(30, 20, 40, 70)), decode(code)[:, 30:70, 20:90])
    for view in ({"size": (24, 25)}, {"size": (24, 25), "interpolation": "bicubic"}):
        small = decode(code, **view).long().numpy()
        assert np.array_equal(small == nodata, HOLE[:, 1::3, 2::4])
        assert abs(small - decoded[:, 1::3, 2::4]).max() <= 8
    assert np.array_equal(decode(code, 2).long().numpy() == nodata, HOLE.repeat(2, 1).repeat(2, 2))


@pytest.mark.parametrize("target", TARGETS[:3], ids=str)
@pytest.mark.filterwarnings("ignore:reducing blends")
def test_a_short_side_leaves_it_out(target):
    small = decode(encode(scene(*SCENES["above"]), nodata=65535, short_side=24, **target)).long()
    assert 0.25 < (small == 65535).float().mean() < 0.45
    assert small.min() >= 990 and small[small != 65535].max() <= 1115


def test_a_short_side_does_not_ring_under_max_error():
    step = torch.tensor([1000, 40000]).repeat_interleave(32).expand(1, 64, 64).to(torch.uint16)
    small = decode(encode(step, max_error=2, short_side=24)).long()
    assert small.min() >= 998 and small.max() <= 40002


@pytest.mark.parametrize("nodata", [math.nan, -1.0])
def test_a_picture_of_floats_keeps_its_gaps(nodata):
    image = (photo(72, 100) / 255).masked_fill(torch.from_numpy(HOLE), nodata)
    decoded = decode(encode(image, quality=90, nodata=nodata))
    assert same(decoded[:, HOLE[0]], image[:, HOLE[0]])
    assert (decoded - image)[:, ~HOLE[0]].abs().mean() < 0.01


def test_a_hole_costs_a_lossy_picture_little():
    image = photo(72, 100).clamp(min=1)
    holed = image.masked_fill(torch.from_numpy(HOLE), 0)
    assert encode(holed, nodata=0).bpp < 1.1 * encode(image).bpp


@pytest.mark.parametrize("size", [20, 200])
def test_floats_that_cross_the_value_never_land_on_it(size):
    samples = torch.randn(1, size, size).cumsum(2) / 4
    samples[:, :5] = 0
    code = encode(samples, max_error=0.1, nodata=0)
    assert torch.equal(decode(code) == 0, samples == 0) and (decode(code) - samples).abs().max() <= 0.1
    assert size < 100 or code.bpp < 1.25 * encode(samples, max_error=0.1).bpp


def test_a_mean_or_a_narrower_dtype_never_lands_on_it():
    assert decode(encode(torch.tensor([[-5, 5]]), max_error=0, nodata=0), size=(1, 1)).item() == 1
    code = encode(torch.tensor([[0, 3, 65535]]).to(torch.uint16), lossless=True, nodata=0)
    assert decode(code, dtype=torch.uint8).tolist() == [[[0, 1, 255]]]


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_largest_half_floats_are_markers(dtype):
    samples = torch.linspace(1, 2, 64).expand(1, 8, 64).to(dtype).clone()
    samples[..., 20:30], samples[..., 40:50] = torch.finfo(dtype).max, torch.finfo(dtype).min
    small = decode(encode(samples, max_error=0.01), size=(3, 21))
    assert ((small.abs() == torch.finfo(dtype).max) | ((small > 0.9) & (small < 2.1))).all()


@pytest.mark.parametrize(
    ("dtype", "fill_value", "nodata"),
    [
        ("f4", -999, -999),
        ("i2", -1, -1),
        ("i2", None, None),
        ("u1", None, None),
        ("f2", None, None),
        ("i2", 7, -32768),
    ],
)
def test_a_masked_array_states_it(dtype, fill_value, nodata):
    array = np.ma.masked_array(_COLUMNS.astype(dtype) // 2, HOLE[0], fill_value=fill_value)
    for code in (encode(array, max_error=1), *encode(array[None, ..., None], lossless=True)):
        assert nodata is None or code.nodata == nodata
        decoded = decode(code)[0].numpy()
        assert np.array_equal(np.isnan(decoded) | (decoded == code.nodata), array.mask)


def test_the_value_under_a_mask_is_kept():
    values = np.array([[1.5, np.nan, 2.5, np.inf]])
    assert same(decode(encode(np.ma.masked_invalid(values), lossless=True))[0], [[1.5, np.nan, 2.5, np.nan]])
    classes = np.array([[0, -100, 3]])
    code = encode(np.ma.masked_where(classes < 0, classes), labels=True)
    assert code.nodata == -100 and same(decode(code)[0], classes)
    assert encode(np.ma.masked_array(np.array([[0, 255, 0]], "u1"), [0, 0, 1]), lossless=True).nodata == 254


def test_it_is_one_of_the_numbers_in_a_file_that_states_its_range():
    samples = np.where(HOLE[0], 1023, 5 * _COLUMNS).astype(">u2")
    code = encode(b"P5 100 72 1023\n" + samples.tobytes(), nodata=1023, quality=40)
    assert np.array_equal(decode(code).int() == 1023, HOLE)


def test_a_masked_array_without_a_free_value_is_refused():
    array = np.ma.masked_array(np.arange(512).astype("u1").reshape(16, 32), np.arange(512) == 5)
    with pytest.raises(ValueError, match="give one with nodata="):
        encode(array, lossless=True)
    assert encode(np.ma.masked_array(array.data), lossless=True).nodata is None


@pytest.mark.parametrize(
    ("nodata", "error"), [(-9999, ValueError), (0.5, ValueError), (math.nan, ValueError), ("0", TypeError)]
)
def test_a_value_that_samples_cannot_have_is_refused(nodata, error):
    with pytest.raises(error, match=r"no-?data"):
        encode(photo(), lossless=True, nodata=nodata)


@pytest.mark.parametrize("flags", ["--max-error 2", "--quality 50"])
def test_a_geotiff_states_it_and_gets_it_back(tmp_path, monkeypatch, capsys, flags):
    monkeypatch.chdir(tmp_path)
    tifffile.imwrite("a.tif", scene(*SCENES["above"])[0].numpy(), extratags=[(42113, "s", 0, "65535", True)])
    assert (
        main(f"encode a.tif {flags}".split())
        == main(["decode", "a.frac", "-o", "b.tif", "--scale", "0.5"])
        == 0
    )
    with tifffile.TiffFile("b.tif") as file:
        nodata, samples = file.pages[0].nodata, file.asarray()
    assert nodata == 65535 and not ((samples > 1200) & (samples < 65535)).any()
    assert main(f"encode a.tif {flags} --nodata 1000 -f".split()) == 0
    assert "own no-data value, 65535, now counts as data" in capsys.readouterr().err
    assert FractalCode.from_bytes((tmp_path / "a.frac").read_bytes()).nodata == 1000


def test_the_flag_takes_a_negative_number_with_an_exponent(tmp_path):
    np.save(tmp_path / "a.npy", np.ones((8, 8)))
    assert main(["encode", str(tmp_path / "a.npy"), "--lossless", "--nodata", "-3.4e38"]) == 0
    assert FractalCode((tmp_path / "a.frac").read_bytes()).nodata == -3.4e38


def test_on_a_simulated_accelerator(monkeypatch):
    code = encode(scene(*SCENES["amid"]), nodata=0)
    with accelerator() as device:
        monkeypatch.setattr("torchfractal.codec.request.resolve_device", lambda *_: device)
        found = decode(code, size=(24, 25))
        assert found.device == device and np.array_equal(found.cpu() == 0, HOLE[:, 1::3, 2::4])


def drawn(generator, dtype):
    """Samples of a random kind, one or two tiles wide, and one of their values."""
    shape = generator.integers(1, 3), generator.integers(1, 9), generator.choice([1, 7, 70])
    noise, kind = generator.normal(size=shape), generator.integers(4)
    if kind == 0:
        values = noise.cumsum(2) * 10 ** generator.uniform(-1, 3)
    elif kind == 1:
        values = generator.integers(-2, 5, shape) * generator.choice([1, 100, 70_000])
    else:  # Probabilities at or next to 8-bit levels.
        values = generator.integers(256, size=shape) / 255 * (kind == 2) + (
            noise > 1
        ) * 10 ** generator.uniform(-20, -7)
    with np.errstate(all="ignore"):
        samples = values.astype(dtype)
    return samples, generator.choice(samples.ravel()).item()


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.filterwarnings("ignore:an int64 image")
def test_whatever_is_accepted_comes_back_as_promised(dtype):
    generator = np.random.default_rng(np.dtype(dtype).num)
    for _ in range(24):
        samples, value = drawn(generator, dtype)
        error = float(10 ** generator.uniform(-2, 2))
        options = [{"lossless": True}, {"labels": True}, {"max_error": 0}, {"max_error": error}][
            generator.integers(4)
        ]
        options |= {"nodata": value} if generator.random() < 0.5 else {}
        found = []
        for tiling in (no_tiles, small_tiles):
            with tiling():
                data = encode(torch.from_numpy(samples), **options).to_bytes()
            decoded = decode(io.BytesIO(data)).numpy()
            if options.keys() == {"lossless"} and samples.dtype.kind == "f" and decoded.dtype == np.uint8:
                assert len(np.unique(decoded)) == len(np.unique(samples))
                assert np.allclose(decoded / 255, samples, rtol=1e-3 if dtype == "f2" else 2e-7, atol=0)
                continue
            assert decoded.dtype == samples.dtype or options.keys() == {"lossless"}
            for one, given in zip(decoded.ravel().tolist(), samples.ravel().tolist(), strict=True):
                assert one == given or abs(one - given) <= options.get("max_error", 0)
                assert "nodata" not in options or (one == value) == (given == value)
            if "labels" in options:
                found.append(decode(data, 0.3))
        assert not found or same(*found)
