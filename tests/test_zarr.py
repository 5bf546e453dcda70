import pickle
import subprocess
import sys

import numpy as np
import pytest

import torchfractal
from tests.pictures import photo
from tests.rasters import DTYPES, raster, same

zarr = pytest.importorskip("zarr", minversion="3")


def stored(samples, chunks=None, store=None, **target):
    codec = torchfractal.zarr.Frac(**target)
    array = zarr.create_array(
        {} if store is None else store,
        shape=samples.shape,
        chunks=chunks or samples.shape,
        dtype=samples.dtype,
        serializer=codec,
        compressors=None,
    )
    array[...] = samples
    return array


@pytest.mark.parametrize(
    ("shape", "chunks"),
    [
        ((), ()),
        ((50,), (20,)),
        ((9, 11), (5, 11)),
        ((37, 40, 41), None),
        ((20, 21, 3), None),
        ((2, 5, 3, 8, 9), (2, 4, 3, 8, 5)),
    ],
)
def test_chunks_of_any_rank_are_within_the_error(shape, chunks):
    samples = np.asarray(np.random.default_rng(0).normal(280, 20, shape), np.float32)
    assert np.abs(stored(samples, chunks, max_error=0.01)[...] - samples.astype("f8")).max() <= 0.01


@pytest.mark.parametrize("dtype", [*DTYPES, "?"])
def test_lossless_keeps_every_dtype(dtype):
    samples = raster("i1", 18) > 0 if dtype == "?" else raster(dtype, 18)
    assert same(stored(samples, lossless=True)[...], samples)


@pytest.mark.parametrize(
    ("dtype", "gain", "offset"), [("u1", 1, 0), ("i2", 128, 127), ("i2", 9, -999), ("f8", 1 / 255, 0)]
)
def test_pictures_take_a_quality(dtype, gain, offset):
    samples = (np.concatenate([photo(seed=seed) for seed in range(6)]).astype("f8") * gain + offset).astype(
        dtype
    )
    array = stored(samples, quality=90)
    assert array[...].dtype == dtype
    assert 0 < np.abs(array[...].astype("f8") - samples).mean() < 2 * gain


def test_a_chunk_is_a_frac_file(tmp_path):
    stored(photo().numpy(), store=tmp_path, lossless=True)
    assert same(torchfractal.decode(tmp_path / "c/0/0/0"), photo())


def test_a_chunk_of_another_shape_is_damage(tmp_path):
    array = stored(photo().numpy(), store=tmp_path, lossless=True)
    torchfractal.encode(photo(8, 8)).save(tmp_path / "c/0/0/0")
    with pytest.raises(torchfractal.FormatError, match="must hold an image of"):
        array[...]


def test_bad_settings_are_refused():
    with pytest.raises(ValueError, match="give one of"):
        torchfractal.zarr.Frac()
    with pytest.raises(ValueError, match="only one of"):
        torchfractal.zarr.Frac(max_error=1, lossless=True)
    with pytest.raises(TypeError, match="complex64"):
        stored(np.zeros(4, np.complex64), lossless=True)


@pytest.mark.parametrize(
    "target", [{"max_error": 0}, {"max_error": np.float32(2)}, {"lossless": True}, {"quality": 60}]
)
def test_settings_survive_metadata_and_pickling(target):
    codec = torchfractal.zarr.Frac(**target)
    assert codec.to_dict() == {"name": "torchfractal.frac", "configuration": target}
    assert type(codec).from_dict(codec.to_dict()) == pickle.loads(pickle.dumps(codec)) == codec


@pytest.mark.slow
def test_a_process_that_knows_only_zarr_reads_it(tmp_path):
    samples = raster("f4", 20)
    stored(samples, (17, 8, 23), tmp_path / "cube", lossless=True)
    script = "import numpy, zarr; numpy.save('read.npy', zarr.open_array('cube')[...])"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert same(np.load(tmp_path / "read.npy"), samples)


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "i2"])
@pytest.mark.parametrize("seed", range(6))
def test_the_error_holds_when_a_chunk_is_filled_slice_by_slice(dtype, seed):
    generator = np.random.default_rng(seed)
    error = 5 if dtype == "i2" else 10 ** generator.uniform(-2.5, -2)
    samples = generator.normal(size=(6, 10, 10)) * np.geomspace(1, 1000, 6)[:, None, None]
    samples = (samples - 9000 * (dtype == "i2")).astype(dtype)
    array = stored(np.zeros_like(samples), max_error=error)
    for number, plane in enumerate(samples):
        array[number] = plane
    assert np.abs(array[...] - samples.astype("f8")).max() <= error
