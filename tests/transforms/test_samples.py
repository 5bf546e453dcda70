"""Whole samples through the decoding transforms, against torchvision's own on the decoded sample."""

import pickle
from collections import OrderedDict
from typing import NamedTuple

import pytest
import torch
from torchvision import tv_tensors
from torchvision.transforms import InterpolationMode, v2

from experiments.masks import regions
from tests.palettes import mask
from tests.pictures import photo
from tests.tiling import small_tiles
from torchfractal import decode, encode, psnr
from torchfractal.io.pillow import saved, to_pil
from torchfractal.transforms import CenterDecode, RandomResizedDecode

SIZE = 70, 93


@pytest.fixture(scope="module")
def sample():
    return {
        "image": encode(photo(*SIZE), tune="models"),
        "target": {
            "mask": encode(regions(*SIZE).long(), labels=True).to_bytes(),
            "decoded mask": tv_tensors.Mask(regions(*SIZE, seed=1)),
            "boxes": tv_tensors.BoundingBoxes(
                [[5, 8, 60, 50], [70, 2, 90, 30]], format="XYXY", canvas_size=SIZE
            ),
            "points": tv_tensors.KeyPoints([[40.0, 30.0], [3.0, 66.0]], canvas_size=SIZE),
            "classes": torch.tensor([3, 4], dtype=torch.uint8),
        },
        "name": b"FRACTION",
    }


def decoded(sample):
    target = sample["target"] | {"mask": tv_tensors.Mask(decode(sample["target"]["mask"]))}
    return sample | {"image": tv_tensors.Image(decode(sample["image"])), "target": target}


def assert_alike(found, expected):
    assert type(found["image"]) is tv_tensors.Image and found["image"].shape == expected["image"].shape
    assert psnr(found["image"], expected["image"]) > 45 and found["name"] == b"FRACTION"
    for name, wanted in expected["target"].items():
        part = found["target"][name]
        assert (type(part), part.dtype) == (type(wanted), wanted.dtype) and torch.equal(part, wanted), name
        assert getattr(part, "canvas_size", None) == getattr(wanted, "canvas_size", None)


@pytest.mark.parametrize("interpolation", ["bilinear", "bicubic", "nearest", "nearest-exact"])
def test_a_random_crop_is_torchvisions(sample, interpolation):
    mode = InterpolationMode(interpolation)
    ours, theirs = (
        kind((40, 56), interpolation=mode) for kind in (RandomResizedDecode, v2.RandomResizedCrop)
    )
    for seed in range(12):
        torch.manual_seed(seed)
        found, state = ours(sample), torch.get_rng_state()
        torch.manual_seed(seed)
        assert_alike(found, theirs(decoded(sample)))
        assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(("size", "resize"), [(40, 47), ((31, 50), 90), (48, None), (80, None), (50, 44)])
@pytest.mark.parametrize("interpolation", ["bilinear", "bicubic", "nearest"])
def test_the_centre_is_torchvisions(sample, size, resize, interpolation):
    resizing = [v2.Resize(resize, InterpolationMode(interpolation))] if resize else []
    theirs = v2.Compose([*resizing, v2.CenterCrop(size)])
    ours = CenterDecode(size, resize, interpolation)
    assert_alike(ours(sample), theirs(decoded(sample)))
    assert type(ours(sample["image"])) is torch.Tensor and torch.equal(
        ours(sample["image"]), ours(sample)["image"]
    )


@pytest.mark.parametrize("options", [{"lossless": True}, {"method": "jacquin"}, {}], ids=str)
def test_the_centre_of_other_files(options):
    with small_tiles() if not options else torch.no_grad():
        code = encode((photo(*SIZE).int() * 200).to(torch.uint16), **options)
    expected = v2.CenterCrop(40)(decode(code, size=(47, 62)))
    assert psnr(CenterDecode(40, resize=47)(code), expected) > 60


class Pair(NamedTuple):
    image: object
    mask: object


def test_any_nest_keeps_its_kinds(sample):
    image, labels = sample["image"].to_bytes(), sample["target"]["mask"]
    as_tensor = torch.frombuffer(bytearray(image), dtype=torch.uint8)
    decoder = RandomResizedDecode(16, mode="L")
    first, pair, rest = decoder(as_tensor, Pair(image, labels), OrderedDict(a=[to_pil(photo(*SIZE)), 7]))
    assert type(pair) is Pair and torch.equal(first, pair.image) and first.shape == (1, 16, 16)
    assert type(rest) is OrderedDict and rest["a"][0].size == (16, 16) and rest["a"][1] == 7


def test_a_palette_of_labels_gives_its_class_numbers():
    found = RandomResizedDecode(16, mode="RGB")(encode(mask(), labels=True))
    assert type(found) is tv_tensors.Mask and found.shape == (1, 16, 16) and found.max() <= 4


@pytest.mark.parametrize("contents", [b"", b"<html>Not found</html>"])
@pytest.mark.parametrize("field", ["jpg", "left.PNG"])
def test_a_shard_image_that_failed_to_convert_is_refused_whatever_it_holds(sample, field, contents):
    decoder, rest = RandomResizedDecode(16), {"__key__": "7", "mask.png.frac": sample["target"]["mask"]}
    with pytest.raises(TypeError, match=rf"{field} of sample 7 holds an image file that is not \.frac"):
        decoder(rest | {field: contents})
    found = decoder(rest | {"txt": contents, "lidar.pcd": contents, field: sample["image"].to_bytes()})
    assert found["txt"] == found["lidar.pcd"] == contents and found[field].shape == (3, 16, 16)


def test_errors_give_the_remedy_that_fits(sample):
    decoder = RandomResizedDecode(16)
    with pytest.raises(ValueError, match="--no-rotate"):
        decoder(encode(photo(46, 35)), sample["target"]["boxes"])
    with pytest.raises(TypeError, match=r"torchfractal\.load"):
        decoder("1.jpg.frac")


def test_what_the_crop_would_spoil_is_named(sample):
    decoder, image = RandomResizedDecode(16), sample["image"]
    with pytest.raises(
        ValueError, match=r"one size, got an image of \(35, 46\) and a BoundingBoxes of \(70, 93\)"
    ):
        decoder(encode(photo(*SIZE), short_side=35), sample["target"]["boxes"])
    with pytest.raises(TypeError, match=r"not \.frac"):
        decoder(image, saved(to_pil(regions(*SIZE)), "PNG"))
    with pytest.warns(UserWarning, match="labels=True"):
        decoder(image, encode(regions(*SIZE), lossless=True))
    for array in (regions(*SIZE), regions(140, 187)[0].numpy()):
        with pytest.warns(UserWarning, match="is not cropped with it"):
            decoder(image, array)
    with pytest.raises(ValueError, match="unknown interpolation 'lanczos'"):
        CenterDecode(16, interpolation=InterpolationMode.LANCZOS)


def test_they_are_pickled_under_their_public_names():
    data = pickle.dumps(CenterDecode(16, 20, "bicubic", mode="RGB"))
    assert b"decoders" not in data
    assert (
        repr(pickle.loads(data))
        == "CenterDecode(size=(16, 16), interpolation='bicubic', mode='RGB', resize=20)"
    )
