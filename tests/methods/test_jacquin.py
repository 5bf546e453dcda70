import struct

import numpy as np
import pytest
import torch

from tests.ops.obvious import transformed
from tests.pictures import photo
from torchfractal import decode, encode, psnr
from torchfractal.methods import Jacquin, grid
from torchfractal.models.quantizers import LinearQuantizer, MeanScaleQuantizer, RotatedQuantizer


def levels_by_the_specification(kind, values, sizes, i, j):
    if kind == 0:
        return values[1] + i * (values[0] - values[1]) / (sizes[0] - 1), 255 * j / (sizes[1] - 1)
    u = np.exp(values[2]) * ((2 * i + 1) / sizes[0] - 1)
    v = 128 * np.exp(values[3]) * ((2 * j + 1) / sizes[1] - 1)
    angle = values[4] / 128 if kind == 2 else 0
    cos, sin = np.cos(angle), np.sin(angle)
    return values[0] + u * cos - v * sin, 128 * values[1] + u * sin + v * cos


@pytest.mark.parametrize(
    "quantizer", [MeanScaleQuantizer(), LinearQuantizer(5, 7), RotatedQuantizer(4, 6)], ids=str
)
def test_a_decoder_written_from_the_specification_agrees(quantizer):
    data = encode(photo(11, 14, 1), Jacquin(4, 3, 8, quantizer)).to_bytes()
    assert data[:12] == b"FRAC" + bytes([1, 1, 0, 11, 14, 4, 3, 7])
    kind, widths = data[12], [(data[13] >> 4) + 1, (data[13] & 15) + 1]
    count = (2, 4, 5)[kind]
    values = struct.unpack_from(f"<{count}f", data, 14)
    bits = iter("".join(f"{byte:08b}" for byte in data[14 + 4 * count : -4]))
    # The canvas is 12×16: 3×4 ranges and 2×3 domains.
    fields = [[int("".join(next(bits) for _ in range(w)), 2) for _ in range(12)] for w in (3, 3, *widths)]
    canvas = torch.full((12, 16), 128.0)
    for _ in range(40 if kind else 16):
        previous = canvas.clone()
        for number, (domain, isometry, i, j) in enumerate(zip(*fields, strict=True)):
            square = previous[domain // 3 * 3 :, domain % 3 * 3 :][:8, :8]
            block = transformed(square.reshape(4, 2, 4, 2).mean((1, 3)), isometry)
            scale, offset = levels_by_the_specification(kind, values, [1 << w for w in widths], i, j)
            block = scale * (block if kind else block - block.mean()) + offset
            canvas[number // 4 * 4 :, number % 4 * 4 :][:4, :4] = block.clamp(0, 255)
    assert (255 * decode(data, dtype=torch.float32)[0] - canvas[:11, :14]).abs().max() < 0.05


def test_slabs_do_not_change_the_file(rgb, monkeypatch):
    whole = encode(rgb, Jacquin(4, 3))
    monkeypatch.setattr(grid, "_SLAB", 700)
    assert encode(rgb, Jacquin(4, 3)) == whole


def test_larger_pools_make_better_collages(grey):
    settings = [Jacquin(8, 16, 1), Jacquin(8, 16, 8), Jacquin(8, 2, 8)]
    scores = [psnr(grey, decode(encode(grey, method), start=grey, passes=1)) for method in settings]
    assert scores[0] < scores[1] < scores[2]


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({"block": 0}, ValueError),
        ({"block": 257}, ValueError),
        ({"block": 8.0}, TypeError),
        ({"step": 0}, ValueError),
        ({"isometries": 9}, ValueError),
        ({"isometries": True}, TypeError),
        ({"quantizer": "linear"}, TypeError),
    ],
)
def test_impossible_settings(settings, error):
    with pytest.raises(error, match=f"{next(iter(settings))} must"):
        Jacquin(**settings)
