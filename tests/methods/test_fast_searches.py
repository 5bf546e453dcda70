import re

import pytest
import torch

from experiments.accelerator import accelerator
from experiments.benchmarks import fast_searches
from tests.pictures import photo
from torchfractal import decode, encode, psnr, write_image
from torchfractal.bitstream.fields import Reader
from torchfractal.methods import Jacquin, grid
from torchfractal.models.quantizers import LinearQuantizer, MeanScaleQuantizer, RotatedQuantizer
from torchfractal.ops import apply_isometry, domain_blocks, isometries
from torchfractal.ops.matching import approximate

each_search = pytest.mark.parametrize("search", list(approximate.FEATURES))


@each_search
def test_a_part_of_the_pool_gives_nearly_the_quality_of_the_whole(search, monkeypatch):
    image, exhaustive, pairs = photo(64, 64, 1), approximate.search, []

    def counting(ranges, domains, *rest):
        pairs.append(len(ranges) * len(domains))
        return exhaustive(ranges, domains, *rest)

    monkeypatch.setattr(approximate, "search", counting)
    fast, best = (psnr(image, decode(encode(image, Jacquin(4, 1, search=s)))) for s in (search, "exact"))
    assert best - 1.3 < fast < best
    assert 0 < sum(pairs) < 0.2 * 16**2 * 57**2


@each_search
@pytest.mark.parametrize(
    ("block", "count", "quantizer"),
    [
        (4, 8, None),
        (3, 3, LinearQuantizer(2, 2)),
        (1, 1, RotatedQuantizer(3, 3)),
        (8, 2, MeanScaleQuantizer(1, 2, 1.0, 0.5)),
    ],
)
@torch.no_grad()
def test_subsets_agree_with_the_whole_and_keep_under_the_ceilings(search, block, count, quantizer):
    found = Jacquin(block, 1, count, quantizer, search).block_search(photo(41, 44, 1).float())
    numbers = torch.arange(len(found.ceilings))
    errors = found.errors(numbers)
    assert (errors <= found.ceilings * 1.001 + 0.01).all()
    torch.testing.assert_close(found.errors(numbers[::7]), errors[::7])


@each_search
@torch.no_grad()
def test_matches_from_several_slabs_name_the_domains_that_they_scored(search, monkeypatch):
    monkeypatch.setattr(grid, "_SLAB", 700 * 16)
    planes, method = photo(44, 48, 2).float(), Jacquin(4, 1, search=search)
    planes[:, 20:36, 24:40] = 90
    layout = method.grid(planes.shape)
    ranges = layout.ranges(planes)
    found = method._match(layout, planes, ranges)
    pool = domain_blocks(planes, 4, 1).flatten(1, 2)
    domains = apply_isometry(pool.take_along_dim(found.domain[..., None, None], 1), found.isometry).flatten(2)
    drawn = found.scale[..., None] * (domains - domains.mean(2, keepdim=True)) + found.offset[..., None]
    torch.testing.assert_close((drawn - ranges.flatten(2)).square().sum(2), found.error, rtol=1e-3, atol=0.1)


@each_search
def test_a_batch_equals_its_images_one_by_one(search):
    images = torch.stack([photo(36, 36, 1), photo(36, 36, 1, seed=1), torch.full((1, 36, 36), 255).byte()])
    method = Jacquin(4, 1, search=search)
    together = method.choose(images.float())
    for number, image in enumerate(images):
        alone = method.choose(image[None].float())
        assert all(map(torch.equal, together.select(number), alone.select(0)))
    assert torch.equal(decode(encode(images[2], method)), images[2])


@each_search
def test_another_device_writes_the_same_bytes(search):
    image, method = photo(32, 32, 1), Jacquin(4, 1, search=search)
    with accelerator() as device:
        data = encode(image.to(device), method).to_bytes()
    assert data == encode(image, method).to_bytes()


@pytest.mark.parametrize("feature", [approximate.one_norm, approximate.correlation])
def test_features_ignore_what_a_map_can_change(feature):
    block = photo(5, 5, 1)[0].float()
    torch.testing.assert_close(feature(isometries(7 - 0.5 * block)), feature(block[None]).expand(8))


@each_search
def test_the_search_travels_in_the_isometry_byte(search):
    packed = Jacquin(isometries=3, search=search).pack()
    stored = Jacquin.unpack(Reader(packed))
    assert (stored.search, stored.isometries, len(packed)) == (search, 3, len(Jacquin().pack()))


def test_spellings_and_refusals():
    assert Jacquin(search="kickout").search == Jacquin(search="kick_out").search == "kick-out"
    assert Jacquin(search="one_norm").search == "one-norm"
    with pytest.raises(ValueError, match="unknown search 'fast'; choose from 'exact'"):
        Jacquin(search="fast")
    with pytest.raises(TypeError, match="search must be one of"):
        Jacquin(search=None)
    with pytest.raises(ValueError, match="search must be from 0 to 3"):
        Jacquin.unpack(Reader(bytes([8, 16, 32]) + MeanScaleQuantizer().to_bytes()))


def test_the_benchmark_measures_the_fast_searches_and_judges_them(tmp_path, capsys, monkeypatch):
    (tmp_path / "classic").mkdir()
    write_image(photo(64, 64, 1), tmp_path / "classic" / "lena.png")  # 841 domains, in 6 bands
    monkeypatch.setattr(fast_searches, "IMAGES", ["lena"])
    monkeypatch.setattr(fast_searches, "ALLOWED_LOSS", 0.0)
    assert fast_searches.main([str(tmp_path)]) == 1
    out = capsys.readouterr().out
    changes = [float(change) for change in re.findall(r"speed, (\S+) dB", out)]
    assert len(set(changes)) == 3 and all(0 < abs(change) < 1.3 for change in changes)
    assert "does not hold" in out


@pytest.mark.parametrize(("fast", "status"), [((1.0, 29.0), 0), ((1.0, 28.0), 1), ((3.0, 30.0), 1)])
def test_the_benchmark_fails_on_a_search_that_is_slow_or_poor(fast, status, monkeypatch):
    monkeypatch.setattr(fast_searches, "grey", lambda path: None)
    monkeypatch.setattr(fast_searches, "measure", lambda _, name: (2.0, 30.0) if name == "exact" else fast)
    assert fast_searches.main(["data"]) == status
