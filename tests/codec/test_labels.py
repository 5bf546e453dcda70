"""``labels=True``: exact, and never blended."""

import io

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from PIL import Image

from experiments.masks import regions
from tests.palettes import mask
from tests.pictures import photo
from tests.rasters import depth_map, same
from tests.tiling import small_tiles
from torchfractal import FractalCode, decode, encode
from torchfractal.codec.code import file_of
from torchfractal.io.pillow import saved, to_pil
from torchfractal.methods import Adaptive

CLASSES = regions(70, 90)
MASKS = {
    "grey": CLASSES * 20,
    "16-bit": (CLASSES.int() * 5000 + 7).to(torch.uint16),
    "RGB": torch.cat([CLASSES * 20, 255 - CLASSES, CLASSES % 3]),
    "int64": CLASSES.long(),
    "ignored as -100": CLASSES.long().masked_fill(CLASSES == 2, -100),
    "panoptic": CLASSES.int() * 1_000_000,
    "bool": CLASSES > 4,
    "sparse depth": depth_map()[:, :70, :90] * (CLASSES == 3),
}
every_mask = pytest.mark.parametrize("labels", MASKS.values(), ids=MASKS)


def picked(labels, size, mode="nearest-exact"):
    return F.interpolate(labels[None].double(), size, mode=mode)[0].to(labels.dtype)


@every_mask
@pytest.mark.parametrize("tiled", [False, True])
def test_every_view_picks_pixels_in_their_dtype(labels, tiled):
    with small_tiles() if tiled else torch.no_grad():
        code = FractalCode.from_bytes(encode(labels, labels=True).to_bytes())
    assert (code.labels, code.version, code.dtype) == (True, 4, labels.dtype)
    assert same(decode(code), labels)
    for options in ({}, {"interpolation": "bicubic"}, {"mode": "RGB"}, {"indices": True}):
        assert same(decode(code, size=(35, 18), **options), picked(labels, (35, 18)))
    assert same(decode(code, 0.5), picked(labels, (35, 45)))
    assert same(decode(code, 2), picked(labels, (140, 180)))


@every_mask
@pytest.mark.filterwarnings("error")
def test_a_short_side_picks_pixels(labels):
    assert same(decode(encode(labels, labels=True, short_side=35)), picked(labels, (35, 45)))


@pytest.mark.parametrize("name", ["grey", "RGB", "int64", "ignored as -100", "bool"])
def test_masks_are_stored_by_their_runs(name):
    assert encode(MASKS[name], labels=True).method.fast_decode
    assert not encode(MASKS[name], Adaptive(fast_decode=False), labels=True).method.fast_decode


def test_a_palette_gives_colours_or_indices_without_blending():
    code = encode(mask(), labels=True)
    indices = torch.from_numpy(np.array(mask()))[None]
    assert same(decode(code, size=(9, 7), indices=True), picked(indices, (9, 7)))
    assert same(decode(code, size=(9, 7)), picked(decode(encode(mask(), lossless=True)), (9, 7)))


def test_labels_and_pictures_of_one_shape_share_a_list():
    codes = [
        encode(MASKS["grey"], labels=True),
        encode(MASKS["grey"], Adaptive(fast_decode=True), lossless=True),
    ]
    assert all(map(same, decode(codes, size=(20, 20)), [decode(code, size=(20, 20)) for code in codes]))


@pytest.mark.parametrize("options", [{"labels": True}, {"lossless": True}])
def test_a_dtype_keeps_class_numbers_or_is_refused(options):
    labels = torch.tensor([[0, 300, 2049]]).to(torch.uint16)
    code = encode(labels, **options)
    for dtype in (torch.int64, torch.int16, torch.float32):
        assert decode(code, dtype=dtype, indices=True).tolist() == [[[0, 300, 2049]]]
    for dtype in (torch.uint8, torch.float16, torch.bool):
        with pytest.raises(ValueError, match="cannot hold all these labels, which run from 0 to 2049"):
            decode(code, dtype=dtype, indices=True)


def test_a_negative_label_does_not_wrap_around():
    with pytest.raises(ValueError, match="cannot hold"):
        decode(encode(torch.tensor([[-1, 5]], dtype=torch.int8), labels=True), dtype=torch.uint8)


@pytest.mark.parametrize("target", [{"quality": 90}, {"psnr": 60}, {"max_error": 1}])
def test_a_lossy_target_is_refused(target):
    with pytest.raises(ValueError, match="labels=True keeps every sample exactly"):
        encode(CLASSES, labels=True, **target)


@pytest.mark.parametrize("target", [{"lossless": True}, {"max_error": 0}])
@pytest.mark.parametrize("name", ["RGB", "sparse depth"])
def test_blending_another_exact_image_names_the_argument(name, target):
    with pytest.warns(UserWarning, match="labels=True"):
        encode(MASKS[name], short_side=35, **target)
    with pytest.warns(UserWarning, match="labels=True"):
        decode(encode(MASKS[name], **target), size=(9, 9), indices=True)


def test_the_mark_follows_an_image_through_pillow():
    with Image.open(io.BytesIO(encode(MASKS["grey"], labels=True).to_bytes())) as image:
        image.crop((0, 0, 40, 30)).save(file := io.BytesIO(), "FRAC")
    code = FractalCode.from_bytes(file.getvalue())
    assert code.labels and same(decode(code), MASKS["grey"][:, :30, :40])


def test_pillow_sees_the_numbers_that_it_would_in_the_source():
    data = saved(to_pil(MASKS["grey"]), "PNG", transparency=0)
    for source, labels in (
        (data, MASKS["grey"]),
        *((MASKS[name],) * 2 for name in ("int64", "ignored as -100")),
    ):
        with Image.open(io.BytesIO(encode(source, labels=True).to_bytes())) as image:
            assert np.array_equal(image, labels[0])


def test_other_files_are_not_marked():
    code = encode(photo(), lossless=True)
    assert (code.labels, code.nodata, code.version) == (False, None, 2)
    assert file_of(code).is_exact()
