"""The layer and the transform under PyTorch's compiler, tracers and function transforms."""

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx

from tests.pictures import photo
from torchfractal import acer, decode, decode_passes, encode, meets_psnr, methods, nn, ops, predict_psnr, psnr
from torchfractal.ops.eager import eager
from torchfractal.transforms import FractalCompression


class Model(torch.nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, x):
        return self.inner(x * 0.5)[0] * x


@pytest.fixture(params=["layer", "transform"])
def model(request):
    layer = request.param == "layer"
    return Model(nn.FractalCodec(methods.Adaptive(effort=1)) if layer else FractalCompression())


@pytest.fixture
def x():
    return photo(16, 16)[None] / 255


def value_and_gradient(model, x):
    torch.manual_seed(0)
    out = model(x := x.clone().requires_grad_())
    return out, *torch.autograd.grad(out.sum(), x)


@pytest.mark.slow
def test_compiled_models_agree_with_eager_ones(model, x):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    torch.compiler.reset()
    found = value_and_gradient(torch.compile(model, backend=backend), x)
    assert all(map(torch.equal, found, value_and_gradient(model, x)))
    assert len(graphs) == 2  # what comes before the coder and what comes after, and nothing within it


@pytest.mark.slow
def test_compiled_functions_may_call_the_codec_and_the_ops(x):
    def function(x):
        return ops.contract(decode(encode(x[0], methods.Adaptive(effort=1)), dtype=x.dtype))

    torch.testing.assert_close(torch.compile(function, backend="eager")(x), function(x))


@pytest.mark.slow
def test_many_eager_functions_stay_within_the_compilers_limit(x):
    steps = [eager(lambda x, shift=shift: x + shift) for shift in range(6)]

    def function(x):
        return steps[0](steps[1](steps[2](steps[3](steps[4](steps[5](x))))))

    torch.compiler.reset()
    with torch._dynamo.config.patch(fail_on_recompile_limit_hit=True, recompile_limit=4):
        compiled = torch.compile(function, backend="eager")
        torch.testing.assert_close([compiled(x), compiled(x)], [x + 15] * 2)


def test_the_compiler_stays_out_of_the_passes(x):
    code, graphs = encode(x[0], methods.Jacquin(block=4)), []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph

    def function():
        return list(decode_passes(code, passes=2))

    torch.compiler.reset()
    torch.testing.assert_close(torch.compile(function, backend=backend)(), function())
    assert not graphs


def test_func_agrees_with_backward(model, x):
    found = torch.func.jacrev(lambda x: model(x).sum())(x)
    torch.testing.assert_close(found, value_and_gradient(model, x)[1])


@pytest.mark.parametrize(
    "measure",
    [
        lambda x: encode([x], quality=50)[0].bpp,
        lambda x: psnr(x, decode(encode(x))),
        lambda x: acer(x, encode(x)),
        lambda x: predict_psnr(image=x).psnr + meets_psnr(x, 30).fraction,
    ],
)
def test_what_gives_no_tensor_is_a_constant_inside_func(measure, x):
    gradient = torch.func.grad(lambda image: measure(image) * image.sum())(x[0])
    torch.testing.assert_close(gradient, torch.full_like(gradient, measure(x[0])))
    with pytest.raises(RuntimeError, match=r"^(encode|predict_psnr) does not support vmap"):
        torch.vmap(measure)(x)


def test_images_from_outside_a_transform_are_never_refused(x):
    other, weights = x / 2, torch.ones(3)

    def scaled(weight):
        return weight * (psnr(x, other) + encode(x, "jacquin")[0].bpp)

    torch.testing.assert_close(torch.vmap(scaled)(weights), scaled(weights))
    torch.testing.assert_close(torch.func.jvp(scaled, (weights,), (weights,))[1], scaled(weights))


def with_a_tangent(model, x):
    with forward_ad.dual_level():
        return model(forward_ad.make_dual(x, x))


UNSUPPORTED = {
    "forward_ad": with_a_tangent,
    "export": lambda model, x: torch.export.export(model, (x,), strict=False),
    "strict export": lambda model, x: torch.export.export(model, (x,), strict=True),
    "trace": torch.jit.trace,
    "script": lambda model, x: torch.jit.script(model.inner),
    "fx": lambda model, x: torch.fx.symbolic_trace(model),
    "make_fx": lambda model, x: make_fx(model)(x),
    "vmap": lambda model, x: torch.vmap(model)(x[None]),
    "functionalize": lambda model, x: torch.func.functionalize(model)(x),
    "jvp": lambda model, x: torch.func.jvp(model, (x,), (x,)),
}


@pytest.mark.filterwarnings("ignore:`torch.jit")
@pytest.mark.parametrize("name", UNSUPPORTED)
def test_the_rest_is_refused_by_name_in_the_first_line(model, x, name):
    with pytest.raises(RuntimeError, match=rf"^[^\n]*{type(model.inner).__name__} (cannot|does not)"):
        UNSUPPORTED[name](model, x)
