import copy
import pickle
import sys

import pytest
import torch
import torch.distributed as dist
import torch.nn.functional as F

from tests.devices import autocast, has_float64
from tests.methods.test_contract import METHODS
from tests.pictures import photo
from torchfractal import decode, encode, methods, nn


@pytest.fixture(params=METHODS)
def method(request):
    return copy.deepcopy(METHODS[request.param])


@pytest.fixture
def batch():
    return torch.stack([photo(40, 44, seed=seed) for seed in range(2)]) / 255


def rotated():
    return methods.Jacquin(block=4, step=4, quantizer=nn.RotatedQuantizer(3, 3))


@pytest.mark.parametrize("tracked", [True, False])
def test_values_are_those_of_the_real_file(method, batch, tracked, device):
    batch = batch.to(device)
    out = nn.FractalCodec(method).to(device)(batch.requires_grad_(tracked))
    assert out.x_hat.device == out.bpp.device == device
    codes = encode(batch, method)
    decoded = torch.stack(decode([code.to_bytes() for code in codes], device=device))
    assert (out.x_hat * 255 - decoded).abs().max() < 0.51
    assert out.bpp.tolist() == pytest.approx([code.bpp for code in codes])


@pytest.mark.slow
def test_gradients_predict_the_effect_of_a_change(method, batch, device):
    """Brightening a patch brightens the decoded patch, and the gradient says by how much."""
    x = (batch * 0.6 + 0.2).to(device).requires_grad_()
    bump = torch.zeros_like(x)
    bump[..., 8:32, 8:32] = 0.08
    codec = nn.FractalCodec(method).to(device)
    before = (codec(x).x_hat * bump).sum()
    (gradient,) = torch.autograd.grad(before, x)
    change = (codec(x.detach() + bump).x_hat * bump).sum() - before
    assert (gradient * bump).sum().item() == pytest.approx(change.item(), rel=0.25)


@pytest.mark.parametrize("level", [0.0, 0.5, 1.0])
def test_flat_images_have_finite_gradients(method, level, device):
    x = torch.full((1, 3, 16, 16), level, device=device, requires_grad=True)
    out = nn.FractalCodec(method).to(device)(x)
    (out.x_hat.sum() + out.bpp.sum()).backward()
    assert x.grad.isfinite().all()


def test_descending_the_rate_makes_a_smaller_file(batch, device):
    codec, x = nn.FractalCodec(quality=85), batch.to(device).requires_grad_()
    before = codec(x).bpp
    before.sum().backward()
    after = codec((x - 0.004 * x.grad / x.grad.std()).clamp(0, 1).detach()).bpp
    assert (after < 0.95 * before).all()


def test_the_quantizer_is_trained_saved_and_moved_with_the_layer(batch, device):
    codec, batch = nn.FractalCodec(rotated()).to(device), batch.to(device)
    F.mse_loss(codec(batch).x_hat, batch).backward()
    assert all(p.grad.isfinite().all() and p.grad.abs().min() > 0 for p in codec.parameters())
    torch.optim.Adam(codec.parameters(), lr=0.05).step()

    fresh = nn.FractalCodec(rotated()).to(device)
    assert fresh.method != codec.method
    fresh.load_state_dict(codec.state_dict())
    for twin in (fresh, copy.deepcopy(codec), pickle.loads(pickle.dumps(codec))):
        assert twin.quantizer is twin.method.quantizer
        assert torch.equal(twin(batch).x_hat, codec(batch).x_hat)
    if has_float64(device):
        assert torch.allclose(fresh.to(torch.float64)(batch.double()).x_hat.float(), codec(batch).x_hat)


def test_what_is_assigned_is_used(batch):
    def same(one, other):
        return all(map(torch.equal, one(batch), other(batch)))

    codec = nn.FractalCodec(methods.Adaptive(effort=1), quality=90)
    codec.quality = 20
    assert codec.quality == 20 and same(codec, nn.FractalCodec(methods.Adaptive(effort=1), quality=20))
    with pytest.raises(ValueError, match="quality"):
        codec.quality = 0
    codec.quality, codec.method = None, rotated()
    assert same(codec, nn.FractalCodec(rotated())) and len(list(codec.parameters())) == 3
    for quantizer in (nn.LinearQuantizer(4, 5), None):
        codec.quantizer, method = quantizer, methods.Jacquin(block=4, step=4, quantizer=quantizer)
        assert codec.method == method and same(codec, nn.FractalCodec(method))


def test_a_quality_may_be_a_tensor_and_waits_for_a_method_that_takes_one(batch):
    codec = nn.FractalCodec(quality=torch.tensor(30))
    codec.method = "jacquin"
    assert codec.quality is None and torch.equal(codec(batch).bpp, nn.FractalCodec("jacquin")(batch).bpp)
    codec.method = "adaptive"
    assert codec.quality == 30
    for wrong in (torch.tensor(True), torch.tensor([30, 40])):
        with pytest.raises(TypeError, match="quality must be a number"):
            codec.quality = wrong


def test_an_assignment_that_cannot_work_is_refused(batch):
    with pytest.raises(ValueError, match="adaptive method only"):
        nn.FractalCodec("jacquin").quality = 50
    codec = nn.FractalCodec()
    codec.quantizer = nn.MeanScaleQuantizer()
    with pytest.raises(ValueError, match="takes no quantizer"):
        codec(batch)


def test_a_replica_made_by_data_parallel_uses_its_own_quantizer(batch, monkeypatch):
    codec, twin = nn.FractalCodec(rotated()), nn.FractalCodec(rotated())
    twin.quantizer.tilt.data += 0.5
    # The twin's parameters stand for the copies on another GPU.
    replicate = sys.modules[torch.nn.parallel.replicate.__module__]
    copies = lambda tensors, *_, **__: [[p * 1 for p in twin.parameters()] if tensors else []]  # noqa: E731
    monkeypatch.setattr(replicate, "_broadcast_coalesced_reshape", copies)
    (replica,) = replicate.replicate(codec, [0])
    found, expected = (
        [*out, *torch.autograd.grad(out.x_hat.sum(), list(twin.parameters()))]
        for out in (replica(batch), twin(batch))
    )
    torch.testing.assert_close(found, expected)


def test_a_loss_of_the_rate_alone_trains_under_distributed_data_parallel(batch, monkeypatch, request):
    if sys.platform == "linux":
        monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
    request.addfinalizer(dist.destroy_process_group)
    model = torch.nn.parallel.DistributedDataParallel(nn.FractalCodec(rotated()))
    for _ in range(2):
        model(batch[..., :16, :16]).bpp.mean().backward()
    assert [p.grad.abs().sum().item() for p in model.parameters()] == [0, 0, 0]


@pytest.mark.slow
def test_func_grad_agrees_with_backward(method, batch, device):
    codec, x = (
        nn.FractalCodec(method).to(device),
        batch[:1, :, :16, :20].to(device, copy=True).requires_grad_(),
    )
    parameters = dict(codec.named_parameters())

    def loss(parameters, x):
        out = torch.func.functional_call(codec, parameters, x)
        return out.x_hat.square().mean() + 0.01 * out.bpp.sum()

    found = torch.func.grad(loss, (0, 1))({name: p.detach() for name, p in parameters.items()}, x.detach())
    loss(parameters, x).backward()
    expected = {name: p.grad for name, p in parameters.items()}, x.grad
    # A GPU's backward pass adds in no fixed order.
    torch.testing.assert_close(found, expected, atol=1e-6 if device.type == "cpu" else 1e-4, rtol=1e-3)


@pytest.mark.slow
def test_autocast_changes_nothing(method, batch, device):
    codec, x = nn.FractalCodec(method).to(device), batch.to(device).requires_grad_()
    with autocast(device):
        out = codec(x)
    out.x_hat.sum().backward()
    assert torch.equal(out.x_hat, codec(x).x_hat)
    assert x.grad.isfinite().all()
    assert codec(x.bfloat16()).x_hat.dtype == torch.bfloat16


@pytest.mark.slow
def test_makes_no_tensor_without_a_device(method, batch):
    codec, x = nn.FractalCodec(method), batch.requires_grad_()
    with torch.device("meta"):
        out = codec(x)
    assert torch.equal(out.x_hat, codec(x).x_hat)


def test_bad_calls_say_what_to_do(batch):
    with pytest.raises(TypeError, match="divide uint8"):
        nn.FractalCodec()(photo()[None])
    with pytest.raises(ValueError, match=r"x\[None\]"):
        nn.FractalCodec()(batch[0])
    with pytest.raises(ValueError, match="adaptive method only"):
        nn.FractalCodec("jacquin", quality=50)
