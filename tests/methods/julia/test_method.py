import numpy as np
import pytest
import torch

from experiments.fuzz import sealed
from tests.pictures import photo
from torchfractal import FormatError, decode, encode, ops
from torchfractal.codec.code import file_of
from torchfractal.methods.julia import JuliaDictionary
from torchfractal.methods.julia.dictionary import DIGEST, Dictionary, julia_dictionary
from torchfractal.methods.julia.queues import btc_values

METHOD = JuliaDictionary()


def test_a_block_costs_39_bits_and_one_pass_decodes(grey):
    code = encode(grey, METHOD)
    assert len(file_of(code).whole.payload) * 8 == 39 * grey.numel() // 16
    assert torch.equal(decode(code, start=torch.rand(1, 5, 5), passes=1), decode(code))


def test_the_match_is_the_best_of_eight_queues():
    dictionary, ranges = julia_dictionary(), torch.randint(256, (30, 4, 4), dtype=torch.uint8)
    flat = ranges.flatten(1).float()
    errors = (dictionary.draw(dictionary.match(flat)) - flat).square().sum(1)
    for error, variants in zip(errors, ops.isometries(ranges).flatten(2).numpy(), strict=True):
        least = min(
            np.var(variant) * 16 * (1 - np.corrcoef(variant, block)[0, 1] ** 2)
            for variant, value in zip(variants, btc_values(variants), strict=True)
            for block in dictionary.blocks[value]
            if block.any()
        )
        assert least - 0.1 <= error <= least + 8  # rounding the mean and the scale costs up to 4 each


def test_empty_queues_draw_the_mean():
    empty = Dictionary(np.zeros_like(julia_dictionary().blocks))
    ranges = torch.randint(256, (9, 16)).float()
    assert torch.equal(empty.draw(empty.match(ranges)), ranges.mean(1, keepdim=True).round().expand(9, 16))


def test_flat_blocks_are_exact():
    image = torch.arange(256, dtype=torch.uint8).repeat_interleave(4).expand(1, 4, -1)
    assert torch.equal(decode(encode(image, METHOD)), image)


def test_block_search_gives_the_decoded_error():
    image = photo(22, 27)
    search = METHOD.block_search(image.float())
    errors = search.errors(torch.arange(len(search.ceilings)))
    miss = decode(encode(image, METHOD), dtype=torch.float32) * 255 - image
    assert errors.sum().item() == pytest.approx(miss.square().sum().item(), rel=1e-3)
    assert (errors <= search.ceilings).all()


def test_another_dictionary_is_refused_by_name(grey):
    body = encode(grey, METHOD).to_bytes()[:-4]
    with pytest.raises(FormatError, match=f"0badcafe.*{DIGEST[:8]}"):
        decode(sealed(body.replace(METHOD.pack(), bytes.fromhex("0badcafe"), 1)))
