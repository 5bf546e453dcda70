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


def created(shape, chunks, dtype, fill_value=None, filters=None, store=None, **target):
    options = {"fill_value": fill_value, "filters": filters, "compressors": None}
    codec = torchfractal.zarr.Frac(**target)
    return zarr.create_array(
        {} if store is None else store, shape=shape, chunks=chunks, dtype=dtype, serializer=codec, **options
    )


@pytest.mark.parametrize("dtype", ["f4", "i2"])
@pytest.mark.parametrize("where", ["fill_value", "nodata"])
@pytest.mark.parametrize("nodata", [0, 3, -999])
def test_no_data_stays_apart_while_a_chunk_is_filled(dtype, where, nodata):
    samples = np.random.default_rng(0).normal(0, 9, (4, 10, 10)).astype(dtype)
    samples[:, :2] = nodata
    array = created(samples.shape, samples.shape, dtype, max_error=2, **{where: nodata})
    for number, plane in enumerate(samples[:3]):
        array[number] = plane
    assert np.array_equal(array[:3] == nodata, samples[:3] == nodata)
    assert np.abs(array[:3] - samples[:3].astype("f8")).max() <= 2
    assert (array[3] == array.fill_value).all()


@pytest.mark.parametrize("error", [0.01, 0.7])
def test_a_value_far_from_the_rest_is_exact_unstated(error):
    samples = np.random.default_rng(0).uniform(0, 30, (30, 20)).astype("f4")
    samples[:13] = -999
    array = created(samples.shape, (10, 20), "f4", np.nan, max_error=error)
    array[...] = samples
    assert (array[:13] == -999).all()


@pytest.mark.parametrize("nodata", [None, -1])
def test_a_quality_takes_edge_chunks_padded_with_nan(nodata):
    picture = (photo(40, 48, channels=1)[0] / 255).numpy()
    picture[3:6, 4:9] = picture[3:6, 40:] = np.nan if nodata is None else nodata
    picture[0, 0] = picture[35, 0] = np.nan
    array = created(picture.shape, (32, 32), "f4", np.nan, quality=90, nodata=nodata)
    array[...] = picture
    assert same(array[...][~(picture >= 0)], picture[~(picture >= 0)])
    assert np.abs(array[...] - picture)[picture >= 0].mean() < 0.01


def filters():
    from zarr.codecs import numcodecs

    return {
        "BitRound": ("f4", numcodecs.BitRound(keepbits=9)),
        "FixedScaleOffset": (
            "f4",
            numcodecs.FixedScaleOffset(offset=280, scale=100, dtype="f4", astype="i2"),
        ),
        "Delta": ("i4", numcodecs.Delta(dtype="i4")),
    }


@pytest.mark.parametrize("name", ["BitRound", "FixedScaleOffset", "Delta"])
@pytest.mark.parametrize("shape", [(50,), (3, 8, 9)])
@pytest.mark.filterwarnings("ignore:Numcodecs")
def test_behind_a_filter_it_reads_what_zarr_would_or_refuses(name, shape):
    dtype, codec = filters()[name]
    samples = np.random.default_rng(0).normal(280, 9, shape).astype(dtype)
    expected = zarr.create_array({}, data=samples, filters=[codec])[...]
    exact, bounded = (
        created(shape, shape, dtype, filters=[codec], **target)
        for target in ({"lossless": True}, {"max_error": 1})
    )
    exact[...] = samples
    assert same(exact[...], expected)
    if name == "BitRound":
        bounded[...] = samples
        assert np.abs(bounded[...] - expected).max() <= 1
    else:
        with pytest.raises(ValueError, match=f"behind the filter {name}"):
            bounded[...] = samples


@pytest.mark.parametrize("name", ["BitRound", "Delta"])
@pytest.mark.filterwarnings("ignore:Numcodecs")
def test_chunks_that_were_stored_just_as_a_filter_left_them_open(tmp_path, name):
    dtype, codec = filters()[name]
    samples = np.random.default_rng(0).normal(280, 9, (8, 9)).astype(dtype)
    array = created((8, 9), (8, 9), dtype, filters=[codec], store=tmp_path, lossless=True)
    array[...] = samples
    expected = array[...]
    torchfractal.encode(np.atleast_2d(codec._codec.encode(samples)), max_error=0).save(tmp_path / "c/0/0")
    assert same(array[...], expected)


def test_a_setting_of_a_later_release_asks_for_an_upgrade(tmp_path):
    stored(photo(8, 8).numpy(), store=tmp_path, lossless=True)
    metadata = tmp_path / "zarr.json"
    metadata.write_text(metadata.read_text().replace('"lossless"', '"later": 1, "lossless"'))
    with pytest.raises(torchfractal.FormatError, match=r"unknown setting 'later'.*a newer torchfractal"):
        zarr.open_array(tmp_path)
