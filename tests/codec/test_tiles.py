"""Large images, here with tiles of 64×64."""

import io
import threading
import time
import zlib
from fractions import Fraction
from functools import cache

import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch.testing import assert_close

import torchfractal
from experiments.accelerator import accelerator
from tests.codec.test_views import cut, rectangles, resized
from tests.devices import distance
from tests.inside import leaves_of
from tests.palettes import PALETTE_IMAGES, facts
from tests.pictures import photo, screenshot
from tests.rasters import same
from tests.tiling import no_tiles, small_tiles
from torchfractal import FormatError, FractalCode, decode, decode_passes, encode, nn, psnr
from torchfractal._support.cancellation import check_cancelled
from torchfractal.bitstream import container
from torchfractal.bitstream.tiles import Index, Tiling
from torchfractal.codec.batch import prepare
from torchfractal.codec.code import file_of
from torchfractal.codec.inspection import outlier_count
from torchfractal.codec.parallel import in_parallel
from torchfractal.codec.payloads import coder_for_method
from torchfractal.codec.tiling import Tiles, tiling_of
from torchfractal.images.picture import Picture
from torchfractal.images.view import Rectangle
from torchfractal.maps.enlargement import enlarged
from torchfractal.methods import Adaptive
from torchfractal.methods.target import Target
from torchfractal.ops.resample import resize
from torchfractal.transforms import FractalCompression

HEIGHT, WIDTH = 90, 150
PHOTO = photo(HEIGHT, WIDTH)


def stars():
    samples = photo(HEIGHT, WIDTH, 1).int() * 3 + 1000
    samples[0, 5::41, 7::37], samples[0, 60:, 120:] = 60000, 0  # The last tile has no data at all.
    return samples.to(torch.uint16)


def holed():
    samples = PHOTO[:2] / 7 - 3
    samples[:, 50:80, 40:70] = torch.nan
    return samples


KINDS = {
    "photo": lambda: (PHOTO, {}),
    "models": lambda: (PHOTO, {"tune": "models"}),
    "screenshot": lambda: (screenshot(HEIGHT, WIDTH), {"quality": 50}),
    "lossless": lambda: (PHOTO, {"lossless": True}),
    "outliers": lambda: (stars(), {}),
    "signed": lambda: (PHOTO[:1].short() * 9 - 1000, {}),
    "palette": lambda: (Image.fromarray(PHOTO.permute(1, 2, 0).numpy()).quantize(9), {"lossless": True}),
    "measurements": lambda: (holed(), {"max_error": 0.01}),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def coded(kind):
    image, settings = KINDS[kind]()
    with small_tiles():
        return encode(image, **settings).to_bytes()


@pytest.fixture(autouse=True)
def tiles():
    with small_tiles():
        yield


class Counted(io.BytesIO):
    taken = 0

    def read(self, size=-1):
        self.taken += len(data := super().read(size))
        return data


@pytest.mark.parametrize(
    ("shape", "sides"),
    [
        ((3, 2048, 2048), None),
        ((3, 6000, 8000), (768, 768)),
        ((1, 2049, 2048), (704, 704)),
        ((16, 1000, 1000), (256, 256)),
        ((4, 1, 1_000_000), (64, 6912)),
        ((3, 1_000_000, 100), (4608, 128)),
    ],
    ids=str,
)
def test_only_large_images_get_tiles(monkeypatch, shape, sides):
    monkeypatch.setattr("torchfractal.codec.tiling.LARGEST_WHOLE", 1 << 22)
    monkeypatch.setattr("torchfractal.codec.tiling.TILE_AREA", 768**2)
    tiling = tiling_of(shape, coder_for_method(Adaptive()))
    assert (tiling and tiling[2:]) == sides
    assert tiling_of(shape, coder_for_method(torchfractal.methods.Jacquin())) is None


def test_a_tile_is_coded_as_an_image_would_be():
    code = FractalCode.from_bytes(coded("photo"))
    assert (code.version, code.shape, len(file_of(code).header.tiles.checksums)) == (3, PHOTO.shape, 6)
    assert torch.equal(decode(code)[:, 64:, 64:128], decode(encode(PHOTO[:, 64:, 64:128])))


def test_promises_hold_in_every_tile():
    assert same(decode(coded("lossless")), PHOTO)
    decoded = decode(coded("measurements"))
    assert (
        torch.equal(decoded.isnan(), holed().isnan()) and (decoded - holed()).nan_to_num().abs().max() <= 0.01
    )
    is_outlier = (stars() == 0) | (stars() == 60000)
    assert same(decode(coded("outliers")).int()[is_outlier], stars().int()[is_outlier])


def test_windows_and_outliers_are_those_of_the_image():
    with no_tiles():
        whole = file_of(encode(stars()))
    tiled = file_of(FractalCode(coded("outliers")))
    assert (tiled.mapping.windows, outlier_count(tiled)) == (whole.mapping.windows, outlier_count(whole))


@pytest.mark.parametrize("name", PALETTE_IMAGES)
def test_a_palette_is_that_of_the_image(name):
    image = PALETTE_IMAGES[name]().resize((WIDTH, HEIGHT), Image.Resampling.NEAREST)
    with Image.open(io.BytesIO(encode(image, lossless=True).to_bytes())) as opened:
        assert facts(opened) == facts(image)


@every_kind
def test_a_crop_is_that_slice(kind):
    whole = decode(coded(kind)).float().nan_to_num()
    for crop in rectangles(HEIGHT, WIDTH, 6):
        assert (decode(coded(kind), crop=crop).float().nan_to_num() - cut(whole, *crop)).abs().max() <= 1


@pytest.mark.parametrize("kind", ["photo", "screenshot", "lossless", "outliers", "palette"])
def test_a_size_resizes_across_tiles(kind):
    whole = decode(coded(kind), dtype=torch.float32)
    for crop, size in zip(rectangles(HEIGHT, WIDTH, 2), [(17, 40), (2, 3), (70, 99), (1, 1)], strict=True):
        found = decode(coded(kind), crop=crop, size=size, dtype=torch.float32)
        assert psnr(found, resized(cut(whole, *crop), size).clamp(0, 1)) >= 45


@pytest.mark.parametrize(
    "view", [{"size": (31, 200)}, {"scale": 0.3}, {"scale": 2, "crop": (50, 50, 30, 30)}], ids=str
)
@pytest.mark.parametrize("kind", ["palette", "measurements"])
@pytest.mark.parametrize("indices", [False, True])
def test_exact_samples_give_the_views_that_they_give_whole(kind, view, indices):
    image, settings = KINDS[kind]()
    with no_tiles():
        expected = decode(encode(image, **settings), **view, indices=indices)
    assert_close(
        decode(coded(kind), **view, indices=indices),
        expected,
        equal_nan=True,
        rtol=0,
        atol=1e-4 + (kind == "palette" and not indices),
    )


@pytest.mark.parametrize("scale", [0.5, 0.125, 0.7, 1 / 3])
def test_a_reduction_is_that_of_the_whole(scale):
    with no_tiles():
        expected = decode(encode(PHOTO, lossless=True), scale)
    assert distance(decode(coded("lossless"), scale), expected) <= 1


@pytest.mark.parametrize("scale", [2, 3])
def test_an_enlargement_is_that_of_the_whole(scale):
    expected = enlarged(PHOTO[None].float(), Fraction(scale), Rectangle(0, 0, HEIGHT, WIDTH))[0]
    assert distance(decode(coded("lossless"), scale), expected.clamp(0, 255).round().byte()) <= 1
    crop, whole = (51, 33, 30, 99), decode(coded("photo"), scale)
    assert distance(decode(coded("photo"), scale, crop=crop), cut(whole, *(scale * n for n in crop))) <= 1


def test_an_enlargement_shows_no_seams():
    sky = F.interpolate(photo(16, 16)[None, :, :4, :4] / 1024 + 0.4, (128, 128), mode="bicubic")[0]
    steps = decode(encode(sky, quality=50), 2, dtype=torch.float32).diff().abs().mean((0, 1))
    assert steps[127] < 1.5 * steps[112:144].mean()


@pytest.mark.parametrize("kind", ["outliers", "signed"])
@pytest.mark.parametrize("scale", [0.5, 0.7, 2])
def test_deep_images_keep_their_values_at_any_scale(kind, scale):
    whole, scaled = decode(coded(kind)), decode(coded(kind), scale)
    assert scaled.dtype == whole.dtype
    assert (scaled.float() - resize(whole.float(), *scaled.shape[1:])).abs().median() < 25


@pytest.mark.parametrize("image", [PHOTO, stars(), PHOTO / 255.5], ids=["8-bit", "16-bit", "float"])
def test_targets_are_met_over_the_whole_image_at_one_step(image):
    code, floor = encode(image, bpp=1.9), 70 if image.dtype == torch.uint16 else 35
    assert 0.97 * 1.9 <= code.bpp <= 1.9
    trees = file_of(code).each_tile(lambda tile: tile.symbols().tree)
    assert len({tree.heads[0].step for tree in trees if tree}) == 1
    assert floor <= psnr(image, decode(encode(image, psnr=floor, effort=1))) <= floor + 0.2


def test_a_generous_target_gives_the_lossless_file():
    assert encode(PHOTO, bpp=24).to_bytes() == coded("lossless")


def test_the_layer_and_the_transform_equal_the_file():
    x, code = (PHOTO[None] / 255).requires_grad_(), FractalCode(coded("photo"))
    out = nn.FractalCodec()(x)
    assert_close(out.x_hat[0], decode(code, dtype=torch.float32))
    assert out.bpp.item() == pytest.approx(code.bpp)
    (of_rate,) = torch.autograd.grad(out.bpp.sum(), x)
    assert F.avg_pool2d(of_rate.abs(), 22).min() > 0
    assert torch.equal(FractalCompression(75, "adaptive")(PHOTO), decode(code))
    assert same(FractalCompression(75, "adaptive")(stars()), decode(coded("outliers")))


def test_passes_a_start_and_the_collage_error():
    start = torch.rand(3, 20, 20, requires_grad=True)
    decode(coded("photo"), size=(9, 9), start=start, passes=1, dtype=torch.float32).square().sum().backward()
    assert start.grad.any()
    *earlier, last = decode_passes(coded("photo"), 0.7)
    assert len(earlier) == 4 and torch.equal(last, decode(coded("photo"), 0.7))
    error = (decode(coded("photo")).float() - PHOTO).square().mean().item()
    assert torchfractal.acer(PHOTO, FractalCode(coded("photo"))) == pytest.approx(error, rel=0.2)


def test_a_list_may_mix_files_with_and_without_tiles():
    with no_tiles():
        files = [coded("photo"), encode(PHOTO).to_bytes(), coded("lossless"), coded("measurements")]
    assert all(map(same, decode(files), map(decode, files)))


def test_the_leaves_cover_the_image():
    covered = torch.zeros(128, 192)
    for leaves in leaves_of(FractalCode(coded("photo"))):
        for _, top, left in leaves.corners[leaves.corners[:, 0] == 0].tolist():
            covered[top : top + leaves.size, left : left + leaves.size] += 1
    assert (covered[:HEIGHT, :WIDTH] == 1).all()


def test_pillow_changes_a_profile_without_coding_again():
    with Image.open(io.BytesIO(coded("photo"))) as image:
        image.save(file := io.BytesIO(), "FRAC", icc_profile=b"profile")
    code = FractalCode.from_bytes(file.getvalue())
    assert code.icc_profile == b"profile" and torch.equal(decode(code), decode(coded("photo")))


@pytest.mark.parametrize("view", [{}, {"size": (40, 40), "crop": (30, 30, 60, 60)}, {"scale": 2}], ids=str)
def test_an_accelerator_gives_the_same_picture(monkeypatch, view):
    expected = decode(coded("outliers"), **view)
    with accelerator() as device:
        monkeypatch.setattr("torchfractal.codec.request.resolve_device", lambda *_: device)
        found = decode(coded("outliers"), **view)
        assert found.device == device and distance(found.cpu(), expected) <= 1


def test_an_accelerator_takes_tiles_together():
    with accelerator() as device:
        tiles = Tiles([prepare(Picture(PHOTO), Adaptive(1))], device)
        assert tiles.each(lambda batch: [len(batch.images)] * len(batch.images)) == [[2, 2, 1, 2, 2, 1]]
        (data,) = tiles.files(lambda batch: batch.choose(Target()))
    assert psnr(decode(data), PHOTO) > 35


def test_a_crop_reads_only_its_tiles(tmp_path):
    data, crop = coded("lossless"), (70, 70, 9, 9)
    file = Counted(b"before" + data)
    file.seek(6)
    assert torch.equal(decode(file, crop=crop), cut(PHOTO, *crop))
    assert file.taken < len(data) / 5 and file.tell() == 6

    (path := tmp_path / "a.frac").write_bytes(data[:-30] + bytes([data[-30] ^ 1]) + data[-29:])
    assert torch.equal(decode(path, crop=crop), cut(PHOTO, *crop))
    for arguments in ({}, {"crop": (70, 130, 9, 9)}):
        with pytest.raises(FormatError, match=r"a\.frac: the checksum"):
            decode(path, **arguments)


def test_any_damage_to_what_a_crop_reads_is_found():
    data = coded("photo")
    index = container.unpack(data)[0].tiles
    for at in range(len(data) - 4 - index.bounds[-1] + index.bounds[1]):
        with pytest.raises(FormatError):
            decode(io.BytesIO(data[:at] + bytes([data[at] ^ 0x10]) + data[at + 1 :]), crop=(0, 0, 1, 1))
    for damaged in (data[:-1], data[:20], data[:9], data + b"\0"):
        with pytest.raises(FormatError):
            decode(io.BytesIO(damaged), crop=(0, 0, 1, 1))


def test_a_huge_stated_image_costs_nothing():
    body = b"\xff\xff\xff\xff\x7f" * 2 + b"\x01\x01\x00" + bytes(50)
    head = b"FRAC\x03\x00\x80" + len(body).to_bytes(4, "little") + body
    head += zlib.crc32(head).to_bytes(4, "little")
    with pytest.raises(FormatError, match="ends in the middle"):
        FractalCode(head + zlib.crc32(head).to_bytes(4, "little"))


def test_the_limit_counts_only_the_tiles_of_a_crop():
    assert decode(coded("photo"), crop=(0, 0, 9, 9), max_pixels=100).shape == (3, 9, 9)
    with pytest.raises(FormatError, match="max_pixels"):
        decode(coded("photo"), 0.01, max_pixels=100)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def test_threads_change_neither_the_bytes_nor_the_callers_settings(two_threads):
    data = encode(PHOTO).to_bytes()
    assert list(in_parallel(lambda _: torch.get_num_threads(), range(3), torch.device("cpu"))) == [1] * 3
    seen = []
    (later := threading.Thread(target=lambda: seen.append(torch.get_num_threads()))).start()
    later.join()
    assert [torch.get_num_threads(), *seen] == [2, 2]
    torch.set_num_threads(1)
    assert encode(PHOTO).to_bytes() == data


def test_an_error_stops_the_other_threads(two_threads):
    both = threading.Barrier(2)

    def work(number):
        both.wait()
        while number:
            check_cancelled()
            time.sleep(0.001)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(in_parallel(work, range(2), torch.device("cpu")))
    assert not [thread for thread in threading.enumerate() if "tiles" in thread.name]


@pytest.mark.parametrize("crop", [(8, 16, 75, 90), (3, 16, 75, 90)], ids=["on the grid", "off it"])
def test_a_reduced_crop_is_that_of_the_whole(crop):
    with no_tiles():
        expected = decode(encode(PHOTO, lossless=True), 0.25, crop=crop)
    assert distance(decode(coded("lossless"), 0.25, crop=crop), expected) <= 1


@pytest.mark.parametrize("view", [{}, {"crop": (0, 0, 8, 8)}])
def test_a_long_index_is_refused_before_it_is_read(view, monkeypatch):
    tiling = Tiling(64, 64 * 5000, 64, 64)
    header = container.Header(0, (1, *tiling[:2]), None, None, tiles=Index.of(tiling, [b""] * 5000))
    data = container.pack(header, Adaptive().pack())
    monkeypatch.setattr("torchfractal.bitstream.tiles.Index", None)
    with pytest.raises(FormatError, match="max_pixels=1000000"):
        decode(data, max_pixels=1_000_000, **view)


@pytest.mark.slow
def test_a_thin_raster_opens_under_the_default_limit():
    row = torch.zeros(1, 1, 6_000_000)
    assert torch.equal(decode(encode(row, max_error=0.1).to_bytes()), row)


def test_tiles_do_not_change_which_pixels_a_scale_picks():
    classes = (torch.arange(130) % 50 - 1).to(torch.int16).expand(1, 70, 130)
    with small_tiles():
        tiled = encode(classes, max_error=0)
    view = {"crop": (0, 0, 4, 101), "scale": 0.25, "indices": True}
    assert torch.equal(decode(tiled, **view), decode(encode(classes, max_error=0), **view))
