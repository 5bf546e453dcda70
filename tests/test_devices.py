"""Devices and global settings. Whole coders run on other devices in ``methods/test_contract.py``."""

import re

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

from experiments.accelerator import accelerator, requests
from experiments.fuzz import GOLDEN
from tests.hiding import hide
from tests.pictures import photo
from tests.tiling import small_tiles
from torchfractal import decode, decode_passes, encode, fit_predictor, fit_quantizer, methods, nn, ops
from torchfractal.cli import main
from torchfractal.fitting import quantizer as quantizer_fit
from torchfractal.fitting import sharing
from torchfractal.io.inputs import resolve_device
from torchfractal.kernels import processors
from torchfractal.methods import jacquin
from torchfractal.models.quantizers import MeanScaleQuantizer, RotatedQuantizer
from torchfractal.ops import torch_internals
from torchfractal.ops.dispatch import without_kernels
from torchfractal.ops.precision import convolve, full_precision, matmul
from torchfractal.ops.resample import resize
from torchfractal.transforms import CenterDecode, FractalCompression

CPU, CUDA = torch.device("cpu"), torch.device("cuda")
backends = torch.backends
SWITCHES = [backends.mkldnn.matmul, backends.mkldnn.conv, backends.cuda.matmul, backends.cudnn.conv]


def settings():
    modes = torch.is_autocast_enabled("cpu"), torch.is_grad_enabled(), torch.get_num_threads()
    return *modes, torch.get_rng_state().tolist(), [switch.fp32_precision for switch in SWITCHES]


def shrunk(images):
    return F.interpolate(images, (1, 1), mode="bicubic", antialias=True)


def enlarged(planes, *size):
    return F.interpolate(planes[None], size, mode="bicubic")[0]


def rotated():
    return methods.Jacquin(block=4, step=4, quantizer=RotatedQuantizer(3, 3))


@pytest.fixture
def few_passes(monkeypatch):
    """The simulated accelerator is slow, and further passes would only repeat the same ops."""
    monkeypatch.setattr(quantizer_fit, "_PASSES", 2)
    monkeypatch.setattr(jacquin, "_PLAIN_PASSES", 2)
    monkeypatch.setattr(jacquin, "_CENTRED_PASSES", 2)


@pytest.fixture
def coarse():
    """Let a test change the precision of matmuls, and then put back PyTorch's defaults."""
    yield
    torch.set_float32_matmul_precision("highest")
    backends.mkldnn.matmul.fp32_precision = backends.cuda.matmul.fp32_precision = "none"
    backends.mkldnn.conv.fp32_precision = "none"


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


def test_forward_ops_stay_on_a_fake_device():
    # Not "cuda": in PyTorch 2.9, indexing a fake tensor there asks the real driver.
    with FakeTensorMode():
        planes = torch.empty(2, 16, 16, device="meta")
        index = torch.zeros(4, dtype=torch.int64, device="meta")
        corners = torch.zeros(4, 2, dtype=torch.int64, device="meta")
        with pytest.raises(RuntimeError, match="device"):
            planes + torch.ones(16)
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
    assert {result.device.type for result in results} == {"meta"}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda x: x + torch.ones(2, 2), "mixes devices"),
        (lambda x: x.numpy(), "to the CPU"),
        (lambda x: x.double(), "float64"),
        (lambda x: x.to("cpu", torch.float64), "float64"),
        (lambda x: x.to(torch.float8_e5m2), "float8"),
        (lambda x: x.long() @ x.long(), "integer matmul"),
        (lambda x: x.long().scatter_reduce(0, x.long(), x.long(), "amax"), "scatter_reduce"),
        (lambda x: shrunk(x.requires_grad_()[None, None]).sum().backward(), "antialiased"),
        (lambda x: shrunk(x.repeat(24, 24)[None, None]), "shared memory"),
        (lambda x: F.adaptive_avg_pool2d(x.repeat(2, 2)[None], 3), "do not divide"),
        (lambda x: enlarged(x.requires_grad_()[None], 3, 3).sum().backward(), "deterministic"),
    ],
)
def test_the_simulated_accelerator_catches_mistakes(mistake, message, deterministic):
    with accelerator() as device, pytest.raises(RuntimeError, match=message):
        mistake(torch.ones(2, 2, device=device))


def test_the_search_with_coarse_levels_on_a_simulated_accelerator(grey):
    ranges, domains = ops.range_blocks(grey[0].float(), 4), ops.domain_blocks(grey[0].float(), 4, 2)
    blocks, quantizer = (ranges.flatten(0, 1), domains.flatten(0, 1)), RotatedQuantizer(2, 4)
    with accelerator() as device:
        error = ops.search(*(part.to(device) for part in blocks), 8, quantizer).error.cpu()
    torch.testing.assert_close(error, ops.search(*blocks, 8, quantizer).error)


@pytest.mark.slow
@pytest.mark.parametrize("method", [lambda: methods.Adaptive(effort=1), rotated], ids=["adaptive", "jacquin"])
def test_the_layer_on_a_simulated_accelerator(method, few_passes):
    def step(device):
        codec, x = nn.FractalCodec(method()).to(device), (photo(16, 20)[None] / 255).to(device)
        out = codec(x.requires_grad_())
        gradients = torch.autograd.grad(out.x_hat.square().mean() + out.bpp.sum(), [x, *codec.parameters()])
        assert {tensor.device for tensor in (*out, *gradients)} == {device}
        return [tensor.cpu() for tensor in (*out, *gradients)]

    with accelerator() as device:
        found = step(device)
    torch.testing.assert_close(found, step(CPU), atol=1e-4, rtol=1e-3)


def test_the_transform_on_a_simulated_accelerator():
    image, transform = photo(16, 20), FractalCompression(50)
    with accelerator() as device:
        found = transform(image.to(device))
        assert (found.device, found.dtype) == (device, torch.uint8)
        found = found.cpu()
    torch.testing.assert_close(found.float(), transform(image).float(), atol=1, rtol=0)


def test_16_bits_on_a_simulated_accelerator():
    image, method = (photo(16, 20).int() * 9 + 1000).to(torch.uint16), methods.Adaptive(effort=1)
    with accelerator() as device:
        code = encode(image.to(device), method)
        decoded = decode(code)
        assert (decoded.device, decoded.dtype) == (device, torch.uint16)
        decoded = decoded.cpu()
    assert code == encode(image, method)
    assert (decoded.int() - decode(code, device="cpu").int()).abs().max() <= 1


@pytest.mark.slow
def test_fitting_on_a_simulated_accelerator(monkeypatch, few_passes):
    monkeypatch.setattr(quantizer_fit, "_ALIGN_STEPS", 1)
    images = [photo(16, 16, channels=1, seed=seed) for seed in range(4)]

    def fitted(device):
        lattice = fit_quantizer(images[:3], rotated(), epochs=1, device=device)
        line = fit_predictor(images, "jacquin", holdout=0.25, device=device)
        return [*lattice.model.parameters(), *line.model.parameters(), lattice.psnr_after]

    expected = fitted(CPU)
    with accelerator() as device:
        found = fitted(device)
    assert requests["launches"] > 0
    torch.testing.assert_close(found, expected, atol=1e-3, rtol=1e-3)


def test_shrinking_has_gradients_on_a_simulated_accelerator():
    def gradient(planes):
        small = resize(planes.requires_grad_(), 5, 7)
        assert small.device == planes.device
        return torch.autograd.grad(small.square().sum(), planes)[0].cpu()

    planes = torch.rand(2, 8, 9)
    with accelerator() as device:
        found = gradient(planes.to(device))
    torch.testing.assert_close(found, gradient(planes))


@pytest.mark.parametrize(("old", "new"), [((1, 2), (5, 5)), ((3, 7), (9, 20)), ((8, 9), (8, 10))])
def test_enlarging_has_the_gradients_of_bicubic_and_deterministic_ones(old, new, deterministic):
    def result(enlarge, planes):
        large = enlarge(planes.requires_grad_(), *new)
        return large.detach().cpu(), torch.autograd.grad(large.square().sum(), planes)[0].cpu()

    planes = torch.rand(2, *old)
    with accelerator() as device:
        found = result(resize, planes.to(device))
    torch.testing.assert_close(found, result(enlarged, planes), atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("v2/adaptive-outliers", {"scale": 0.75}),
        ("v2/adaptive-outliers", {"scale": 2.5}),
        ("v2/adaptive-screenshot", {"scale": 0.015}),
        ("v2/adaptive-screenshot", {"size": (1, 1)}),
        ("v3/adaptive-tiles-outliers", {"scale": 0.75}),
    ],
)
def test_odd_scales_and_thumbnails_on_a_simulated_accelerator(name, options):
    path = GOLDEN / f"{name}.frac"
    with accelerator() as device:
        found = decode(path, **options, device=device, dtype=torch.float32).cpu()
    torch.testing.assert_close(found, decode(path, **options, dtype=torch.float32), atol=1e-4, rtol=0)


def test_a_start_image_has_deterministic_gradients_on_a_simulated_accelerator(deterministic):
    def gradient(start):
        image = decode(code, start=start.requires_grad_(), passes=1, dtype=start.dtype, device=start.device)
        return torch.autograd.grad(image.sum(), start)[0].cpu()

    code, start = encode(photo(16, 16, channels=1), methods.Jacquin(block=4)), torch.rand(1, 5, 5)
    with accelerator() as device:
        found = gradient(start.to(device))
    torch.testing.assert_close(found, gradient(start))


@pytest.mark.parametrize("dtype", [torch.uint32, torch.uint64, torch.int32])
def test_wide_integers_on_a_simulated_accelerator(dtype):
    image, method = (photo(16, 20).int() * 9 + 1000).to(dtype), methods.Adaptive(effort=1)
    with accelerator() as device:
        code = encode(image.to(device), method)
    assert code == encode(image, method)


FLOAT64_FILES = {
    "measurements": {"max_error": 0.01},
    "labels": {"labels": True},
    "no-data": {"nodata": 0, "effort": 1},
}


def with_a_gap(dtype, height=16, width=20):
    """One channel whose corner is 0. Floats lie in [0, 1]."""
    image = photo(height, width, channels=1)
    image[:, :3, :4] = 0
    return (image / 256 if dtype.is_floating_point else image).to(dtype)


@pytest.mark.parametrize("kind", FLOAT64_FILES)
def test_a_float64_file_is_refused_by_a_device_without_float64_and_the_remedies_work(kind):
    with accelerator() as device:
        code = encode(with_a_gap(torch.float64), device=device, **FLOAT64_FILES[kind])
        for route in (
            lambda: decode(code),
            lambda: decode([code.to_bytes()], device=device, size=(7, 9)),
            lambda: decode_passes(code),
            lambda: CenterDecode(8)(code),
        ):
            with pytest.raises(ValueError, match=r'float64.*"meta".*device="cpu".*dtype=torch\.float32'):
                route()
        assert decode(code, device="cpu").dtype == torch.float64
        for view in ({}, {"size": (7, 9)}):
            found = decode(code, dtype=torch.float32, **view)
            assert found.device == device
            expected = decode(code, device="cpu", **view).float()
            torch.testing.assert_close(found.cpu(), expected, atol=1 / 255, rtol=0)


def test_the_command_names_a_dtype_that_the_device_lacks(tmp_path, capsys, monkeypatch):
    monkeypatch.setenv("OMP_WAIT_POLICY", "PASSIVE")  # or main would set it for good
    encode(with_a_gap(torch.float64), max_error=0.01).save(path := tmp_path / "depth.frac")
    with accelerator() as device:
        assert main(["decode", str(path), "--device", str(device)]) == 1
    assert re.fullmatch(r"torchfractal: error: .*float64.*cpu.*\n", capsys.readouterr().err)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float8_e4m3fn], ids=str)
def test_asking_for_a_dtype_that_the_device_lacks_is_refused(grey, dtype):
    code = encode(grey, effort=1)
    assert decode(code, dtype=dtype).dtype == dtype
    with accelerator() as device, pytest.raises(ValueError, match=f"would be {dtype}, which device="):
        decode(code, device=device, dtype=dtype)


@pytest.mark.parametrize("width", [20, 300], ids=["whole", "tiles"])
@pytest.mark.parametrize("dtype", [torch.int32, torch.uint32, torch.int64], ids=str)
def test_wide_integers_with_no_data_are_resized_without_float64_on_the_device(dtype, width):
    with small_tiles():
        code = encode(with_a_gap(torch.int32, width=width).add(300).to(dtype), nodata=300, effort=1)
    with accelerator() as device:
        found = decode(code, size=(7, 9), device=device)
        assert (found.device, found.dtype) == (device, dtype)
        found = found.cpu()
    assert (found.long() - decode(code, size=(7, 9)).long()).abs().max() <= 1


def test_a_float64_quantizer_on_the_cpu_learns_from_a_device_without_float64(few_passes):
    codec = nn.FractalCodec(rotated()).double()
    with accelerator() as device:
        codec((photo(8, 8, channels=1)[None] / 255).to(device)).x_hat.sum().backward()
    assert all(parameter.grad.dtype == torch.float64 for parameter in codec.parameters())


@pytest.mark.slow
@pytest.mark.parametrize(
    "job",
    [
        lambda device: encode(photo(16, 16), tune="perceptual", device=device),
        lambda device: encode(photo(24, 24), effort=1, bpp=2, device=device),
        lambda device: encode(photo(16, 16), rotated(), device=device),
        lambda device: decode(GOLDEN / "v3/adaptive-tiles-outliers.frac", 2, device, passes=1),
    ],
    ids=["perceptual", "rate control", "jacquin", "enlarged tiles"],
)
def test_a_default_dtype_of_float64_does_not_reach_the_device(job, request):
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)
    with accelerator() as device:
        job(device)
    assert requests["launches"] > 0


def test_a_forked_worker_is_told_what_to_do_whoever_chose_the_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "_is_in_bad_fork", lambda: True)
    with pytest.raises(ValueError, match="spawn"):
        resolve_device(None, CUDA)
    assert resolve_device(None, CPU) == resolve_device("cpu", CUDA) == CPU


@pytest.mark.parametrize(("named", "used"), [("cuda:1", "cuda:1"), ("cuda:2", "cuda"), ("cpu", "cuda")])
@pytest.mark.parametrize("fit", [fit_quantizer, fit_predictor])
def test_a_fit_in_an_nccl_group_exchanges_on_its_own_gpu(monkeypatch, fit, named, used):
    def exchange(value):
        raise ConnectionError(sharing._exchange_device())

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(dist, "get_backend_config", lambda: "cuda:nccl")
    monkeypatch.setattr(sharing, "place", lambda: (1, 2))
    monkeypatch.setattr(sharing, "_exchange", exchange)
    with pytest.raises(ConnectionError, match=f"^{used}$"):
        fit([], rotated(), device=named)


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without a GPU")
def test_a_missing_gpu_is_a_one_line_error(grey):
    for function, source in [(encode, grey), (decode, encode(grey))]:
        with pytest.raises(ValueError, match=r'^[^\n]*use device="cpu"$'):
            function(source, device="cuda")


def test_the_callers_settings_hold_afterwards_and_between_passes(grey, coarse):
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


class Products(TorchDispatchMode):
    """Collects the precision that each op meets, and the types of the products."""

    def __init__(self):
        super().__init__()
        self.precisions, self.dtypes = set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.precisions.add(tuple(switch.fp32_precision for switch in SWITCHES))
        if re.fullmatch(r"\w*(mm|mv|dot|convolution)", func.overloadpacket.__name__):
            self.dtypes.add(args[1].dtype)
        return func(*args, **kwargs or {})


@pytest.mark.slow
@pytest.mark.parametrize("name", methods.BY_NAME)
def test_no_coder_sets_a_switch_or_takes_a_coarse_product(name, coarse, few_passes):
    torch.set_float32_matmul_precision("medium")
    backends.mkldnn.conv.fp32_precision = "bf16"
    chosen = tuple(switch.fp32_precision for switch in SWITCHES)
    with without_kernels(), Products() as seen:
        decode(encode(photo(16, 24), name), 1.5)
    assert (seen.precisions, seen.dtypes) == ({chosen}, {torch.float64})


def test_a_precision_chosen_during_a_product_is_kept_and_does_not_reach_it(coarse):
    class Meanwhile(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            torch.set_float32_matmul_precision("medium")
            return func(*args, **kwargs or {})

    first, second, out = torch.rand(2, 64, 64), torch.rand(2, 64, 64), torch.empty(2, 64, 64)
    with full_precision(CPU), Meanwhile():
        assert matmul(first, second, out) is out
    assert torch.equal(out, (first.double() @ second.double()).float())
    assert torch.get_float32_matmul_precision() == "medium"


@pytest.mark.parametrize(("feature", "dtype"), [("avx2", torch.float32), ("amx-fp16", torch.float64)])
def test_tf32_is_avoided_only_on_a_processor_that_has_it(coarse, monkeypatch, feature, dtype):
    monkeypatch.setattr(processors, "_features", lambda: [feature])
    torch.set_float32_matmul_precision("high")
    with Products() as seen:
        matmul(torch.ones(2, 2), torch.ones(2, 2))
    assert seen.dtypes == {dtype}


class OnCuda(torch.Tensor):
    is_cuda, is_cpu = True, False


@pytest.mark.parametrize(
    ("switch_on", "dtype"),
    [
        (lambda: None, torch.float32),
        (lambda: torch.set_float32_matmul_precision("high"), torch.float64),
        (lambda: setattr(backends.cuda.matmul, "allow_tf32", True), torch.float64),
        (lambda: setattr(backends.cuda.matmul, "fp32_precision", "tf32"), torch.float64),
    ],
)
def test_a_product_on_cuda_avoids_tf32_however_it_was_allowed(coarse, switch_on, dtype):
    switch_on()
    square, before = torch.rand(4, 4).as_subclass(OnCuda), settings()
    with Products() as seen:
        assert matmul(square, square).dtype == torch.float32
    assert (seen.dtypes, settings()) == ({dtype}, before)


@pytest.mark.parametrize("is_hidden", [False, True])
def test_convolving_on_cuda_asks_for_no_tf32(is_hidden, monkeypatch):
    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            if func is torch.ops.aten._convolution.default:
                coarse.append(args[-1])
            elif func is torch.ops.aten.convolution.default:
                coarse.append(args[0].dtype == torch.float32)
            return func(*args, **kwargs or {})

    if is_hidden:
        hide(monkeypatch, torch_internals, "torch:_convolution")
    features, kernel, bias, coarse = torch.rand(1, 2, 5, 6), torch.rand(3, 2, 3, 3), torch.rand(3), []
    with Watch():
        found = convolve(features.as_subclass(OnCuda), kernel, 1, bias)
    assert coarse == [False]
    torch.testing.assert_close(found.as_subclass(torch.Tensor), F.conv2d(features, kernel, bias, padding=1))
