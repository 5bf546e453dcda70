"""Comparisons for tests that take the ``device`` fixture. They are exact on the CPU.

An accelerator orders its sums by the shapes that it is given. So it may round a pixel the other way, and
choose the other of two nearly equal matches.
"""

import pytest
import torch

from torchfractal import decode, psnr


def distance(first, second):
    """The largest difference between two images of integers, on any devices."""
    assert (first.shape, first.dtype) == (second.shape, second.dtype)
    return (first.cpu().int() - second.cpu().int()).abs().max().item()


def assert_same_pixels(found, expected, device):
    """Hold two decodings of one file together. The first must be on the device."""
    assert found.device == device
    assert distance(found, expected) <= (0 if device.type == "cpu" else 1)


def assert_same_code(found, expected, image, device):
    """Hold two codes of ``image`` together: by their bytes on the CPU, and elsewhere by size and PSNR."""
    if device.type == "cpu":
        assert found == expected
    elif found != expected:
        # In an image of a few blocks, one other choice shows in both figures.
        assert len(found.to_bytes()) == pytest.approx(len(expected.to_bytes()), rel=0.05, abs=8)
        ours, theirs = (psnr(image, decode(code, device="cpu")) for code in (found, expected))
        assert ours == pytest.approx(theirs, abs=0.5)


def autocast(device):
    """Autocast for the device. The simulated one has none of its own, and computes on the CPU."""
    return torch.autocast("cpu" if device.type == "meta" else device.type)


def has_float64(device):
    """Whether the device is neither MPS nor the simulated one."""
    return device.type not in ("mps", "meta")
