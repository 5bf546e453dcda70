"""One of everything that a user may have pickled, built through the public interface alone."""

import io
from pathlib import Path

import torch
from PIL import Image

import torchfractal
from tests.palettes import mask
from tests.pictures import photo, screenshot
from tests.tiling import small_tiles
from torchfractal import datasets, methods, nn, ops, transforms


def fitted_quantizer(kind):
    quantizer = kind(4, 5)
    with torch.no_grad():
        for parameter in quantizer.parameters():
            parameter += 0.0625
    return quantizer


def fitted_predictor(method):
    return torchfractal.fit_predictor(
        [photo(64, 64, seed=seed) // (1 + seed % 3) for seed in range(8)], method
    ).model


def coders():
    return [
        methods.Adaptive(effort=2, fractal=False),
        methods.Jacquin(4, 4, quantizer=fitted_quantizer(nn.LinearQuantizer), search="one-norm"),
        methods.Quadtree(threshold=30, c=2),
        methods.SpatialCorrelation(threshold=400),
        methods.TextureCorrelation(threshold=400, delta=60),
        methods.JuliaDictionary(),
    ]


def layers():
    rotated = methods.Jacquin(4, 4, quantizer=fitted_quantizer(nn.RotatedQuantizer))
    return [nn.FractalCodec(quality=40), nn.FractalCodec(rotated)]


def objects():
    image = photo(16, 16, channels=1)
    blocks = ops.range_blocks(image[0].float(), 8).flatten(0, 1)
    return {
        "code": torchfractal.encode(image, "jacquin"),
        "methods": coders(),
        "layers": layers(),
        "output": nn.CodecOutput(torch.zeros(1, 1, 2, 2), torch.ones(1)),
        "quantizer": nn.MeanScaleQuantizer(2, 8, min_scale=0.25),
        "predictor": nn.PSNRPredictor(47.0, -10.0),
        "transform": transforms.FractalCompression((30, 30)),
        "handler": datasets.webdataset_handler(0.5),
        "results": [
            torchfractal.predict_psnr(image, "jacquin"),
            torchfractal.meets_psnr(image, 20, "jacquin"),
            torchfractal.quantizer_usage(torchfractal.encode(image, "jacquin")),
            ops.search(blocks, blocks),
            torchfractal.FormatError("damaged"),
        ],
        "names": {name: thing for name, thing in public_names().items() if callable(thing)},
    }


def second_layers():
    return [
        nn.FractalCodec(methods.Adaptive(effort=7), quality=60),
        nn.FractalCodec(methods.Adaptive(tune="perceptual")),
        nn.FractalCodec(methods.Jacquin(4, 4, quantizer=fitted_quantizer(nn.MeanScaleQuantizer))),
    ]


def second_modules():
    """What ``torch.load`` must take with ``weights_only``."""
    return {"layers": second_layers(), "predictor": fitted_predictor("jacquin")}


def second_objects():
    """What release 2.0 added. It writes ``photos/`` into the working folder."""
    encode, images = torchfractal.encode, [photo(64, 64, seed=seed) // (1 + seed % 3) for seed in range(8)]
    codes = [
        encode(photo()),
        encode(screenshot(60, 100), methods.Adaptive(tune="perceptual")),
        encode((photo(channels=1).int() * 50).to(torch.uint16)),
        encode(mask(), lossless=True),
    ]
    Path("photos/cats").mkdir(parents=True)
    codes[0].save("photos/cats/0.frac")
    rotated = methods.Jacquin(4, 4, quantizer=nn.RotatedQuantizer(3, 3))
    return {
        "codes": codes,
        "pixels": [pixels.numpy() for pixels in torchfractal.decode(codes)],  # torch cannot unpickle uint16
        "opened": Image.open(io.BytesIO(codes[-1].to_bytes())),
        "layers": second_layers(),
        "states": [layer.state_dict() for layer in second_layers()],
        "predictor fits": {
            name: torchfractal.fit_predictor(images, name) for name in ("adaptive", "jacquin")
        },
        "quantizer fit": torchfractal.fit_quantizer(images, rotated, epochs=1),
        "prediction": torchfractal.predict_psnr(images[0]),
        "transform": transforms.FractalCompression(30, methods.Adaptive(effort=1, tune="perceptual")),
        "dataset": datasets.FractalFolder("photos", scale=0.5),
    }


def third_objects():
    """What release 3.0 added. It writes ``photos/`` into the working folder."""
    decoder = transforms.RandomResizedDecode((12, 16), scale=(1, 1), ratio=(0.1, 0.1))
    with small_tiles():
        codes = [
            torchfractal.encode(photo(40, 100), methods.Adaptive(tune="models", fast_decode=False)),
            torchfractal.encode(cube(), max_error=0.1),
        ]
    Path("photos/cats").mkdir(parents=True)
    codes[0].save("photos/cats/0.frac")
    return {
        "codes": codes,
        "pixels": [pixels.numpy() for pixels in torchfractal.decode(codes)],
        "decoder": decoder,
        "crop": decoder(codes[0]).numpy(),
        "dataset": datasets.FractalFolder("photos", decoder=decoder),
        "handler": datasets.webdataset_handler(decoder=decoder),
        "layer": nn.FractalCodec(methods.Adaptive(effort=1, tune="models"), quality=40),
        "prediction": torchfractal.predict_psnr(photo(9, 200)),
    }


def cube(planes=2):
    return photo(20, 24, planes) / 7 - 3


def zarr_store():
    """The files of an array, by name, and its pickled codec."""
    import zarr

    store, codec = {}, torchfractal.zarr.Frac(max_error=0.1)
    samples = torch.cat([cube(3)] * 6).numpy()
    zarr.create_array(store, data=samples, chunks=samples.shape, serializer=codec, compressors=None)
    return {"files": {name: data.to_bytes() for name, data in store.items()}, "codec": codec}


def public_names():
    """Functions and classes pickle by name, as in the ``partial`` that a dataset holds."""
    found = {name: getattr(torchfractal, name) for name in torchfractal.__all__}
    for module in (datasets, methods, nn, ops, torchfractal.prediction, transforms):
        prefix = module.__name__.removeprefix("torchfractal.")
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return found
