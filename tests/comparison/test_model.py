"""``compare``, with small models of random weights."""

import json
import shlex
import sys
from pathlib import Path
from types import SimpleNamespace

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from torch import nn

import torchfractal
from experiments.masks import regions
from tests.commands import refused, run, workspace
from tests.pictures import photo
from tests.shards.test_tar import write
from torchfractal.comparison import sampling
from torchfractal.comparison.features import Response, response, transform_for
from torchfractal.comparison.measuring import Measurer
from torchfractal.comparison.model import _command, _lowest_matching
from torchfractal.comparison.model_result import Row
from torchfractal.io.pillow import saved, to_pil
from torchfractal.methods import Adaptive

__all__ = ["refused", "run", "workspace"]


def classifier():
    torch.manual_seed(0)
    layers = (
        nn.Conv2d(3, 8, 3),
        nn.BatchNorm2d(8),
        nn.ReLU(),
        nn.AdaptiveAvgPool2d(8),
        nn.Flatten(),
        nn.Dropout(),
    )
    return nn.Sequential(*layers, nn.Linear(512, 5))


def unit(image):
    return image[:, :32, :32] / 255


def jpegs(quality, count=4):
    return {
        f"{seed}.jpg": saved(to_pil(photo(64, 96, seed=seed)), "JPEG", quality=quality)
        for seed in range(count)
    }


def folder_of(files, name="my photos"):
    Path(name).mkdir()
    for file, data in files.items():
        Path(name, file).write_bytes(data)
    return Path(name)


def test_its_command_writes_the_bytes_that_its_table_states():
    source, model, state = folder_of(jpegs(100)), classifier(), torch.get_rng_state()
    result = torchfractal.compare(
        source, model, short_side=48, transform=unit, method=Adaptive(2, tune="models")
    )
    assert torch.equal(state, torch.get_rng_state()) and model.training and not model[1].num_batches_tracked
    rows = {(row.codec, row.quality): row for row in result.rows}
    ours, before = rows["torchfractal", result.quality], sum(map(len, jpegs(100).values()))
    assert ours.fidelity >= rows["JPEG", 90].fidelity and ours.agreement is not None
    assert "does not move boxes" in str(result)
    assert rows["sources", None].total == before and str(result).endswith(result.command)

    assert torchfractal.cli.main([*shlex.split(result.command)[1:], "-j", "1"]) == 0
    after = sum(path.stat().st_size for path in Path("coded").glob("*.frac"))
    assert (ours.total, ours.bytes, ours.share) == (after, after / 4, after / before)


def test_it_says_when_converting_would_not_pay():
    result = torchfractal.compare(folder_of(jpegs(90)), lambda batch: batch.flatten(1), transform=unit)
    assert result.command is None and "would not pay" in str(result) and "Same class" not in str(result)


def test_masks_and_bad_files_are_left_out_and_keep_their_bytes():
    others = {"mask.png": saved(to_pil(regions(64, 96)), "PNG"), "bad.jpg": b"no image"}
    with pytest.warns(UserWarning, match="bad.jpg"):
        result = torchfractal.compare(folder_of(jpegs(100, 1) | others), classifier(), transform=unit)
    assert "Measured on 1 image.\nLeft out 1 that may be masks, such as my photos/mask.png" in str(result)
    assert "change the values in masks: add --labels" in str(result) and "boxes" not in str(result)
    assert result.rows[-1].total == result.rows[-1].bytes + sum(map(len, others.values()))


def test_masks_alone_are_refused_as_masks():
    source = folder_of({"mask.png": saved(to_pil(regions(64, 96)), "PNG")})
    with pytest.raises(ValueError, match="looks like a mask"):
        torchfractal.compare(source, classifier())


def test_a_saving_that_jpeg_beats_does_not_pay(monkeypatch):
    ours = Measurer.ours
    monkeypatch.setattr(Measurer, "ours", lambda *arguments: ours(*arguments)._replace(share=0.8))
    result = torchfractal.compare(folder_of(jpegs(100, 1)), classifier(), short_side=48, transform=unit)
    assert result.command is None and str(result).endswith("since JPEG at 90 is smaller.")


@pytest.mark.parametrize("new_size", [lambda size: 50, lambda size: size // 2, lambda size: 30 + size // 10])
def test_the_total_follows_how_new_sizes_depend_on_old_ones(new_size):
    sizes = [100, 200, 300, 400, 500, 9000]
    sample = sampling.sample_of([folder_of({f"{size}.jpg": bytes(size) for size in sizes})], 3)
    assert sample.total_bytes([new_size(len(file.data)) for file in sample.files]) == sum(
        map(new_size, sizes)
    )


@pytest.mark.parametrize(
    ("sources", "outputs"),
    [
        (["train/images/0.jpg"], ["train/images/0.frac"]),
        (["train/images", "val/images"], ["coded/train/images/0.jpg.frac", "coded/val/images/0.jpg.frac"]),
        (["train/0.tar", "train/1.tar"], ["coded/0.tar", "coded/1.tar"]),
        (["train/0.tar", "val/0.tar"], ["coded/train/0.tar", "coded/val/0.tar"]),
    ],
)
def test_the_command_converts_each_source_to_a_place_of_its_own(sources, outputs):
    for split in ("train", "val"):
        for number in range(2):
            write(f"{split}/{number}.tar", jpegs(90, 1))
        folder_of(jpegs(90, 1), f"{split}/images")
    for command in _command(list(map(Path, sources)), Adaptive(tune="models"), 50, None).split(" && "):
        assert torchfractal.cli.main([*shlex.split(command)[1:], "-j", "1"]) == 0
    assert all(Path(output).is_file() for output in outputs)


def test_shards_are_sampled_and_the_unread_ones_are_estimated(monkeypatch):
    files = jpegs(95, 6)
    for number in range(4):
        write(f"tars/{number}.tar", files | {"0.json": b"{}"})
    pq.write_table(pa.table({"image": list(files.values())}), "a.parquet")
    monkeypatch.setattr(sampling, "_MOST_SHARDS", 2)
    for source, copies in (("tars", 4), ("a.parquet", 1)):
        sample = sampling.sample_of([Path(source)], 3)
        assert len(sample.files) == 3 and {file.data for file in sample.files} <= set(files.values())
        assert sample.image_count == copies * len(files)
        assert sample.image_bytes == copies * sum(map(len, files.values()))
        assert sample == sampling.sample_of([Path(source)], 3)


@pytest.mark.parametrize(("fidelity", "quality"), [(6.25, 63), (0, 1), (9.65, 97), (11, None)])
def test_the_search_finds_the_lowest_quality(fidelity, quality):
    def measure(quality):
        return Row("", quality, 0, 0, 0, quality / 10, None, 0)

    assert _lowest_matching({tried: measure(tried) for tried in (20, 55, 90)}, fidelity, measure) == quality


def test_a_classifiers_features_are_those_before_its_last_layer():
    model, images = classifier().eval(), torch.rand(10, 3, 16, 16)
    for wrapped in (
        model,
        lambda batch: {"loss": None, "logits": model(batch)},
        lambda batch: (model(batch), None),
    ):
        found = response(wrapped, images)
        torch.testing.assert_close(found, Response(model[:-1](images), model(images).argmax(1)))
    assert response(lambda batch: model(batch).softmax(1).numpy(), images).classes is None


def test_a_method_of_a_module_is_run_as_the_module_is():
    model, images = classifier().double(), torch.rand(2, 3, 16, 16)
    torch.testing.assert_close(response(model.forward, images), response(model, images))
    assert model.training


def test_a_wrapped_model_in_training_mode_is_refused_and_keeps_its_statistics():
    model = classifier()
    with pytest.raises(ValueError, match=r"training mode; call eval\(\)"):
        response(lambda batch: model(batch), torch.rand(2, 3, 16, 16))
    assert not model[1].running_mean.any()
    response(nn.BatchNorm2d(3, track_running_stats=False), torch.rand(2, 3, 16, 16))


def test_fidelity_and_agreement():
    original = Response(torch.tensor([[1.0, 0], [0, 0]]), torch.tensor([1, 2]))
    found = Response(torch.tensor([[0.9, 0.19**0.5], [0, 0]]), torch.tensor([1, 0]))
    assert (found.fidelity(original), found.agreement(original)) == (pytest.approx((10 + 60) / 2), 0.5)


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        ("resnet18", TypeError, "timm.create_model"),
        (lambda batch: batch.mean(), ValueError, "at least two numbers for each image"),
        (lambda batch: batch / 0, ValueError, "NaN or infinite"),
        (lambda batch: nn.functional.dropout(batch), ValueError, "different outputs for the same image"),
        (torch.ones_like, ValueError, "stays the same even at quality 20"),
        (lambda batch: "cat", TypeError, "must return a tensor"),
    ],
)
def test_what_is_no_model_is_named(model, error, message):
    with pytest.raises(error, match=message):
        torchfractal.compare("photo.png", model, transform=unit)


@pytest.fixture
def timm(monkeypatch):
    """A stand-in that knows one model, so that nothing is downloaded."""

    def create_model(name, pretrained):
        if name != "tiny":
            raise RuntimeError(f"Unknown model ({name})")
        model = classifier()
        model.pretrained_cfg = {
            "input_size": (3, 24, 24),
            "crop_pct": 0.75,
            "interpolation": "bicubic",
            "mean": [0],
            "std": [2],
        }
        return model

    monkeypatch.setitem(sys.modules, "timm", SimpleNamespace(create_model=create_model))
    return create_model


def test_a_timm_model_gets_its_own_preprocessing(timm):
    prepared = transform_for(timm("tiny", True))(torch.full((3, 40, 50), 255, dtype=torch.uint8))
    assert torch.equal(prepared, torch.full((3, 24, 24), 0.5))


def test_a_timm_model_that_squashes_sees_the_whole_image(timm):
    model, image = timm("tiny", True), torch.zeros(3, 40, 200, dtype=torch.uint8)
    model.pretrained_cfg |= {"input_size": (3, 16, 24), "crop_pct": 1, "crop_mode": "squash"}
    image[..., :40] = 255
    prepared = transform_for(model.forward)(image)
    assert prepared.shape == (3, 16, 24) and (prepared[..., 0] == 0.5).all()


def test_the_command_ends_with_the_one_to_run(timm, run, refused):
    folder_of(jpegs(100), "photos")
    status, out, _ = run("compare photos --model tiny --short-side 48 --samples 2")
    facts = json.loads(Path("comparison/features.json").read_text())
    assert status == 0 and out.splitlines()[-1].strip() == facts["command"] and facts["images"] == 2
    assert (
        facts["command"]
        == f"torchfractal encode photos -o coded/ --tune models --quality {facts['quality']} --short-side 48"
    )
    assert Path("comparison/features.png").read_bytes().startswith(b"\x89PNG")
    assert "--force" in refused("compare photos --model tiny")
    assert "timm cannot load huge: Unknown model" in refused("compare photos --model huge -f")


def test_flags_of_the_other_comparison_are_refused(refused):
    assert "--bpp sizes the crops" in refused("compare photo.png --model resnet18 --bpp 1", status=2)
    assert "--samples needs --model" in refused("compare photo.png --samples 3", status=2)


def test_a_missing_timm_is_named(refused, monkeypatch):
    monkeypatch.setitem(sys.modules, "timm", None)
    assert "pip install timm" in refused("compare photo.png --model resnet18")
