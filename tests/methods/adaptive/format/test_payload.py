import tracemalloc

import pytest
import torch

from experiments.fuzz import mutants
from tests.pictures import photo
from torchfractal import FormatError, FractalCode, decode, encode
from torchfractal.bitstream import container
from torchfractal.bitstream.fields import varints
from torchfractal.methods import Adaptive

every_mode = pytest.mark.parametrize(
    "method",
    [Adaptive(2), Adaptive(2, residual=False), Adaptive(2, fractal=False), Adaptive(3, tune="perceptual")],
    ids=repr,
)
every_shape = pytest.mark.parametrize("shape", [(3, 5, 4), (24, 30, 3), (66, 40, 1)], ids=str)


@every_mode
@every_shape
def test_trees_round_trip_alone_and_together(method, shape):
    images = torch.stack([photo(*shape, seed=seed) for seed in range(3)]).float()
    images[1] = 9.5
    tree, shape = method.choose(images), tuple(images.shape[1:])
    payloads = method.write(tree, shape)
    found = method.read(payloads, shape)
    tree, found = tree.tree, found.tree
    assert (found.tools, list(found.heads)) == (tree.tools, tree.heads)
    for ours, theirs in [([tree.roots], [found.roots]), *zip(tree.tiers, found.tiers, strict=True)]:
        torch.testing.assert_close(tuple(ours), tuple(theirs), rtol=0, atol=0, check_dtype=False)
    assert [method.write(method.read([payload], shape), shape)[0] for payload in payloads] == payloads


@every_mode
@every_shape
def test_damaged_files_are_refused_or_give_a_finite_picture(method, shape):
    refused = 0
    for data in mutants(encode(photo(*shape), method).to_bytes(), 60):
        try:
            code = FractalCode.from_bytes(data)
            picture = decode(code, dtype=torch.float32)
        except FormatError:
            refused += 1
        else:
            assert picture.shape == code.shape and picture.isfinite().all()
    assert refused > 20


@pytest.mark.parametrize("flags", [0x25, 0x35])
@pytest.mark.parametrize("lanes", [1, 82])
def test_a_tiny_file_that_states_a_huge_image_is_refused_in_little_memory(flags, lanes):
    body = bytes([flags, 0x30, 0, 0, 0]) + varints(lanes, 0) + bytes(-(-lanes * 28 // 8))
    data = container.pack(container.Header(Adaptive.tag, (1, 13000, 13000), None, None), body)
    tracemalloc.start()
    try:
        with pytest.raises(FormatError):
            decode(FractalCode.from_bytes(data))
        assert tracemalloc.get_traced_memory()[1] < 50 << 20
    finally:
        tracemalloc.stop()
