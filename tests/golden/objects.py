"""One of everything that a user may have pickled, built through the public interface alone."""

import io
import tarfile
from pathlib import Path

import torch
from PIL import Image

import torchfractal
from experiments.masks import regions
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


def fourth_objects():
    """What release 4.0 added or changed. It writes ``photos/`` and ``sources/`` into the working folder."""
    encode, classes = torchfractal.encode, regions(40, 60)
    codes = [
        encode(photo(40, 60, channels=1), tune="models"),
        encode(classes.long(), labels=True),
        encode(cube().masked_fill(cube() > 20, -999), max_error=0.1, nodata=-999),
    ]
    Path("photos/cats").mkdir(parents=True)
    codes[0].save("photos/cats/0.frac")
    Path("sources").mkdir()
    torchfractal.write_image(photo(), "sources/0.png")
    comparison = torchfractal.compare("sources", torch.nn.AvgPool2d(8), progress=False)
    return {
        "codes": codes,
        "pixels": [pixels.numpy() for pixels in torchfractal.decode(codes)],
        "pipelines": fourth_pipelines(),
        "methods": fourth_coders(),
        "layer": nn.FractalCodec(fourth_coders()[0], quality=40),
        "transform": transforms.FractalCompression(30, fourth_coders()[0]),
        "comparison": comparison,
        "rows": [row._asdict() for row in comparison.rows],
        "names": {name: thing for name, thing in public_names().items() if callable(thing)},
    }


def fourth_coders():
    return [methods.Adaptive(effort=1, fast_decode=True), methods.Adaptive(tune="models", fast_decode=False)]


def fourth_pipelines():
    """Each form that a decoder, a dataset of ``photos/`` and a handler can take."""
    random = transforms.RandomResizedDecode((12, 16), interpolation="bicubic", mode="RGB")
    centre = transforms.CenterDecode(12, resize=16, interpolation="nearest", mode="RGBA")
    decoders = None, random, transforms.CenterDecode(12), torchfractal.decode
    return {
        "decoders": [random, centre],
        "datasets": [datasets.FractalFolder("photos", decoder=decoder, mode="RGB") for decoder in decoders],
        "handlers": [datasets.webdataset_handler(decoder=decoder) for decoder in (None, random, centre)],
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


def zarr_stores_with_no_data():
    """The files, the pickled codec and the samples as read, of an array for each source of the value."""
    import zarr

    Frac, hole = torchfractal.zarr.Frac, photo(20, 24, 3) > 160
    arrays = {
        "stated": (cube(3).masked_fill(hole, -999), Frac(max_error=0.1, nodata=-999), 0),
        "filled": (cube(3).masked_fill(hole, 0), Frac(max_error=0.1), 0),
        "picture": (photo(20, 24, 3).masked_fill(hole, 255), Frac(quality=40), 255),
    }
    found = {}
    for name, (samples, codec, fill_value) in arrays.items():
        store, options = {}, {"chunks": (3, 20, 16), "compressors": None, "fill_value": fill_value}
        array = zarr.create_array(store, data=samples.numpy(), serializer=codec, **options)
        files = {key: data.to_bytes() for key, data in store.items()}
        found[name] = {"files": files, "codec": codec, "samples": array[...], "missing": hole.numpy()}
    return found


JOB = "encode in -o out --effort 1 --jobs 1"
FOURTH_JOB = f"{JOB} --short-side 16 --labels mask.png --copy-others"


def job_sources(fourth=False):
    """Write ``in/`` into the working folder, with a file for each kind of line in a report."""
    Path("in/cats").mkdir(parents=True)
    torchfractal.write_image(photo(20, 24), "in/cats/a.png")
    Path("in/bad.png").write_text("no image")
    Path("in/notes.txt").write_text("no image")
    if fourth:
        exif = Image.Exif()
        exif[0x0112] = 6
        Image.fromarray(photo(20, 24, 1)[0].numpy()).save("in/turned.jpg", exif=exif)
        mask().save("in/mask.png")
        with tarfile.open("in/shard.tar", "w") as shard:
            for name in ("bad.png", "turned.jpg"):
                shard.add(f"in/{name}", name)


def public_names():
    """Functions and classes pickle by name, as in the ``partial`` that a dataset holds."""
    found = {name: getattr(torchfractal, name) for name in torchfractal.__all__}
    for module in (datasets, methods, nn, ops, torchfractal.prediction, transforms):
        prefix = module.__name__.removeprefix("torchfractal.")
        found |= {f"{prefix}.{name}": getattr(module, name) for name in module.__all__}
    return found
