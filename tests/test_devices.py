"""Devices and global settings. Whole coders run on other devices in ``methods/test_contract.py``."""

import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from experiments.accelerator import accelerator
from torchfractal import decode, decode_passes, encode, ops
from torchfractal.models.quantizers import MeanScaleQuantizer, RotatedQuantizer
from torchfractal.ops.precision import full_precision

backends = torch.backends
SWITCHES = [backends.mkldnn.matmul, backends.mkldnn.conv, backends.cuda.matmul, backends.cudnn.conv]


def settings():
    modes = torch.is_autocast_enabled("cpu"), torch.is_grad_enabled(), torch.get_num_threads()
    return *modes, torch.get_rng_state().tolist(), [switch.fp32_precision for switch in SWITCHES]


def test_forward_ops_stay_on_a_fake_gpu():
    with FakeTensorMode():
        planes = torch.empty(2, 16, 16, device="cuda")
        index = torch.zeros(4, dtype=torch.int64, device="cuda")
        corners = torch.zeros(4, 2, dtype=torch.int64, device="cuda")
        blocks = ops.range_blocks(planes, 4)
        results = [
            ops.join_blocks(blocks),
            ops.contract(planes),
            ops.domain_blocks(planes, 4, 2),
            ops.isometries(blocks),
            ops.apply_isometry(blocks, index),
            *MeanScaleQuantizer()(*ops.least_squares(blocks, blocks)),
            ops.collage_step(planes, ops.BlockMaps(4, index, corners, corners, index, index / 2, index / 2)),
        ]
    assert {result.device.type for result in results} == {"cuda"}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x: x + torch.ones(2, 2), "mixes devices"),
        (lambda x: x.numpy(), "to the CPU"),
        (lambda x: x.double(), "float64"),
        (lambda x: x.long() @ x.long(), "integer matmul"),
    ],
)
def test_the_simulated_accelerator_catches_mistakes(mistake, message):
    with accelerator() as device, pytest.raises(RuntimeError, match=message):
        mistake(torch.ones(2, 2, device=device))


def test_the_search_with_coarse_levels_on_a_simulated_accelerator(grey):
    ranges, domains = ops.range_blocks(grey[0].float(), 4), ops.domain_blocks(grey[0].float(), 4, 2)
    blocks, quantizer = (ranges.flatten(0, 1), domains.flatten(0, 1)), RotatedQuantizer(2, 4)
    with accelerator() as device:
        error = ops.search(*(part.to(device) for part in blocks), 8, quantizer).error.cpu()
    torch.testing.assert_close(error, ops.search(*blocks, 8, quantizer).error)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_missing_gpu_is_a_one_line_error(grey):
    for function, source in [(encode, grey), (decode, encode(grey))]:
        with pytest.raises(ValueError, match=r'^[^\n]*use device="cpu"$'):
            function(source, device="cuda")


def test_the_callers_settings_hold_afterwards_and_between_passes(grey, request):
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("medium")
    with torch.autocast("cpu"):
        before = settings()
        code = encode(grey)
        decode(code)
        assert all(settings() == before for _ in decode_passes(code, passes=2))
        with pytest.raises(ValueError, match="channels"):
            decode(code, start=torch.zeros(2, 4, 4))
        assert settings() == before
    assert torch.get_float32_matmul_precision() == "medium"


def test_an_inherited_precision_is_still_inherited_afterwards():
    backends.mkldnn.matmul.fp32_precision = "none"
    with backends.flags(fp32_precision="tf32"), full_precision(torch.device("cpu")):
        assert backends.mkldnn.matmul.fp32_precision == "ieee"
    assert backends.mkldnn.matmul.fp32_precision == "none"
