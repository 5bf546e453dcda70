"""Add missing golden files: ``python -m tests.golden.make``. Existing ones are never replaced."""

import os
import pickle
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import mock

import numpy as np
import torch
from PIL import Image, ImageCms

import torchfractal
from experiments.masks import regions
from tests.golden.objects import (
    fitted_predictor,
    fitted_quantizer,
    fourth_objects,
    objects,
    second_modules,
    second_objects,
    third_objects,
    zarr_store,
    zarr_stores_with_no_data,
)
from tests.palettes import PALETTE_IMAGES, mask
from tests.pictures import photo, screenshot, text
from tests.rasters import DTYPES, depth_map, raster, scan
from tests.tiling import no_tiles, small_tiles
from torchfractal import methods, nn
from torchfractal.bitstream.records import Metadata, Resolution, Text
from torchfractal.images.picture import Picture
from torchfractal.io.pillow import to_pil
from torchfractal.methods.adaptive.encoder import exact_cells
from torchfractal.methods.adaptive.encoder.tunes import TUNES
from torchfractal.methods.adaptive.format.static import writer
from torchfractal.methods.adaptive.format.tools import Weights

FOLDERS = {version: Path(__file__).parent / f"v{version}" for version in (1, 2, 3, 4)}

# Long enough to be deflated.
LONG_DESCRIPTION, LONG_XMP = "a golden file " * 20, b"<x:xmpmeta>" + b"<rdf:li/>" * 40 + b"</x:xmpmeta>"
COLOUR_CHUNKS = {
    "chromaticity": (0.3127, 0.329, 0.64, 0.33, 0.3, 0.6, 0.15, 0.06),
    "srgb": 1,
    "cicp": (1, 13, 0, 1),
}
TEXT = Text("Title", "Kite"), Text("Title", "凧", "ja", "題名"), Text("Comment", LONG_DESCRIPTION)
PALETTES = {f"palette-{name.lower().replace(' ', '-')}": make for name, make in PALETTE_IMAGES.items()} | {
    "palette-deflated": lambda: mask([0, 90, 250] * 255 + [7, 8, 9])
}


def codes():
    grey, rgb = photo(40, 52, channels=1, seed=1), photo(36, 44, seed=2)
    deep = (photo(33, 21, channels=1, seed=3).int() * 13 + 500).to(torch.uint16)
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    encode = torchfractal.encode
    defaults = {name: encode(rgb, name) for name in methods.BY_NAME}
    return (
        defaults
        | second_version(rgb, deep)
        | exact_pixels()
        | text_and_resolution(rgb[:, :12, :16])
        | measurements()
        | tiles(profile)
        | static_layout(rgb)
        | runs()
        | labels_and_no_data()
        | around_version_4(rgb, profile)
        | rarer_labels()
        | rarer_no_data()
        | {
            "adaptive": encode(photo(136, 152, seed=4), quality=60),
            "adaptive-coarse": encode(photo(192, 192, channels=1, seed=5), quality=12),
            "adaptive-fine": encode(rgb, methods.Adaptive(effort=1), quality=100),
            "adaptive-pure": encode(photo(96, 80, seed=6), methods.Adaptive(residual=False)),
            "adaptive-transform": encode(rgb, methods.Adaptive(fractal=False)),
            "adaptive-alpha-profile": encode(Picture(photo(20, 24, channels=4, seed=7), profile)),
            "adaptive-16-bit": encode(deep),
            "adaptive-one-pixel": encode(rgb[:, :1, :1]),
            "jacquin-16-bit": encode(deep, methods.Jacquin(block=3, step=5, isometries=3)),
            "jacquin-linear": encode(
                grey, methods.Jacquin(4, 4, quantizer=fitted_quantizer(nn.LinearQuantizer))
            ),
            "jacquin-rotated": encode(
                grey, methods.Jacquin(4, 2, quantizer=fitted_quantizer(nn.RotatedQuantizer))
            ),
            "jacquin-one-norm": encode(grey, methods.Jacquin(block=4, step=1, search="one-norm")),
            "spatial": encode(grey, methods.SpatialCorrelation(threshold=400)),
            "texture": encode(rgb, methods.TextureCorrelation(threshold=400, delta=60)),
        }
    )


def second_version(rgb, deep):
    """A file for each tool, tune and record that version 1 lacks."""
    encode, Adaptive = torchfractal.encode, methods.Adaptive
    grainy = (
        photo(96, 136, seed=8) + 6 * torch.randn(96, 136, generator=torch.Generator().manual_seed(0))
    ).clamp(0, 255) / 255
    bands = torch.cat([deep.int() // 4 + 9000, deep.int(), photo(33, 21, channels=1).int() + 40000])
    bands[1, 3, 4], bands[1, 20:, :9] = 65535, 0
    tagged, exif = to_pil(rgb), Image.Exif()
    exif[0x010E] = "a golden file"
    tagged.info |= {"exif": exif.tobytes(), "xmp": b"<x:xmpmeta/>", "gamma": 0.45455}
    chunked, exif[0x010E] = to_pil(rgb[:, :12, :16]), LONG_DESCRIPTION
    chunked.info |= {"exif": exif.tobytes(), "xmp": LONG_XMP} | COLOUR_CHUNKS
    with mock.patch.dict(TUNES, perceptual=TUNES["perceptual"]._replace(weights=Weights(9, 30, 90))):
        reweighted = encode(rgb, Adaptive(tune="perceptual"))
    return {
        "adaptive-chunks": encode(chunked, metadata=True),
        "adaptive-other-weights": reweighted,
        "adaptive-two-channels": encode(photo(24, 30, channels=2)),
        "adaptive-six-channels": encode(photo(24, 30, channels=6), Adaptive(effort=7)),
        "adaptive-large-filter": encode(grainy, Adaptive(effort=7), quality=60),
        "adaptive-perceptual": encode(grainy, Adaptive(tune="perceptual"), quality=60),
        "adaptive-models": encode(grainy, Adaptive(tune="models", fast_decode=False)),
        "adaptive-perceptual-alpha": encode(photo(40, 52, channels=4), Adaptive(tune="perceptual")),
        "adaptive-perceptual-pure": encode(rgb, Adaptive(residual=False, tune="perceptual")),
        "adaptive-screenshot": encode(screenshot(60, 100), quality=50),
        "adaptive-outliers": encode(bands.to(torch.uint16)),
        "adaptive-metadata": encode(tagged, metadata=True),
        "jacquin-outliers": encode(bands.to(torch.uint16), "jacquin"),
        "lossless-photograph": encode(rgb, lossless=True),
        "lossless-text": encode(text(40, 70, channels=4), lossless=True),
        "lossless-16-bit": encode(deep, lossless=True),
    }


def exact_pixels():
    """The rarer paths of the exact coder, and of a tree around its cells."""
    encode, generator = torchfractal.encode, torch.Generator().manual_seed(0)
    # Repeats that are long enough to be copied, at a width that cuts the last cell short.
    page = text(30, 133).repeat(1, 5, 3)[:, :, :395]
    page[:, 100:, 200:] = 255
    page[:, 70, 150] = 0
    # The tables grow with the image.
    poster = torch.full((1, 2050, 2050), 255, dtype=torch.uint8)
    poster[:, 900:960, 700:900] = text(60, 200, channels=1)
    deep_text = (text(40, 70).int() * 257 - torch.randint(900, (3, 1, 70), generator=generator)).clamp(min=0)
    deep_noise = torch.randint(1 << 16, (2, 24, 24), generator=generator)
    deep_noise[1] = photo(24, 24, channels=1)[0].int() * 200 + deep_noise[1] % 200
    grey, framed = text(24, 40, channels=1), text(140, 200)
    framed[:, 70:110, 70:120] = photo(40, 50)
    losslessly = {
        "copies": page,
        "poster": poster,
        "16-bit-text": deep_text.to(torch.uint16),
        "16-bit-noise": deep_noise.to(torch.uint16),
        "repeated-channels": torch.cat([grey, grey, 255 - grey, torch.full_like(grey, 9), grey]),
        "six-channels": photo(16, 20, channels=6),
    } | {name: make() for name, make in PALETTES.items()}
    with no_tiles():
        exact = {f"lossless-{name}": encode(image, lossless=True) for name, image in losslessly.items()}
    return exact | {
        "adaptive-hidden-roots": encode(framed, quality=50),
        "adaptive-perceptual-screenshot": encode(screenshot(60, 100), methods.Adaptive(tune="perceptual")),
        "adaptive-16-bit-screenshot": encode((screenshot(60, 100).int() * 100).to(torch.uint16), quality=50),
    }


def text_and_resolution(rgb):
    """Records of version 3."""
    described = {
        "adaptive-text": Metadata(text=TEXT, resolution=Resolution(600, 299.9994)),
        "adaptive-aspect": Metadata(text=TEXT[:1], resolution=Resolution(2, 1, per_inch=False)),
    }
    return {name: torchfractal.encode(Picture(rgb, None, kept)) for name, kept in described.items()}


def measurements():
    """Each sample type, each kind of grid, and each way to code a digit."""
    encode, ct = torchfractal.encode, scan()[:, :20, :24]
    slope, small = depth_map()[:, ::4, ::4].clone(), ct.float()[:, :8, :12]
    wide = slope.double() * torch.pi + 1e-7 * torch.arange(24)
    slope[0, 0, :5], slope[0, 9, 9] = torch.tensor([torch.nan, torch.inf, -torch.inf, -3.4e38, -9999]), 1e6
    exact = {f"lossless-{np.dtype(dtype)}": torch.from_numpy(raster(dtype, 2, 5, 6)) for dtype in DTYPES} | {
        "lossless-bfloat16": small.bfloat16(),
        "lossless-bool": small > small.mean(),
        "lossless-listed": (ct // 200).float().exp(),
        "lossless-folded": wide - 2,
    }
    del exact["lossless-uint8"], exact["lossless-uint16"]  # These are ordinary lossless files.
    return {name: encode(samples, max_error=0) for name, samples in exact.items()} | {
        "bounded-float32": encode(slope, max_error=0.002),
        "bounded-wide-grid": encode(wide, max_error=1e-9),
        "bounded-int16": encode(ct, max_error=7),
        "bounded-uint8": encode(photo(12, 16), max_error=2),
        "bounded-uint16": encode((ct + 2000).to(torch.uint16), max_error=3),
        "adaptive-int8": encode((ct // 16).to(torch.int8)),
        "adaptive-int16": encode(ct),
        "adaptive-int32": encode(ct.int() - 100_000),
    }


def tiles(profile):
    """A file of tiles for each kind of payload, and with a shift and a profile."""
    encode, deep = torchfractal.encode, photo(70, 100, channels=1).int() * 3 + 1000
    deep[0, 5::41, 7::37] = 60000
    with small_tiles():
        return {
            "adaptive-tiles": encode(screenshot(80, 136), quality=40),
            "adaptive-tiles-outliers": encode(deep.to(torch.uint16), quality=40),
            "adaptive-tiles-shift": encode(scan(), quality=40),
            "adaptive-tiles-shift-int8": encode((scan() // 16).to(torch.int8), quality=40),
            "adaptive-tiles-profile": encode(Picture(photo(70, 66), profile), quality=40),
            "lossless-tiles-palette": encode(mask().resize((70, 66)), lossless=True),
            "bounded-tiles": encode(depth_map()[:, :70], max_error=0.01),
        }


def static_layout(rgb):
    """Version 4: every element of the static layout, and all that may lie around it."""

    def encode(image, quality=None, psnr=None, **settings):
        method = methods.Adaptive(fast_decode=True, **settings)
        return torchfractal.encode(image, method, quality=quality, psnr=psnr)

    dim, framed = rgb.clone(), text(140, 200)
    dim[0] //= 3  # so that chroma takes luma as its domain
    framed[:, 70:110, 70:120] = photo(40, 50)
    deep = photo(33, 21, channels=2, seed=3).int() * 13 + 500
    deep[1, 3, 4], deep[0, 20, 9] = 65535, 60000
    noisy = photo(20, 24, channels=1).int() * 200
    noisy += torch.randint(200, noisy.shape, generator=torch.Generator().manual_seed(0))
    tall = photo(250, 40, seed=9)
    tall[:, 112:208] = 120  # A band may have no coefficients.
    with mock.patch.object(writer, "_LEAST_BAND", 0):
        banded = encode(tall, tune="models")
    with small_tiles():
        tiled = encode(screenshot(80, 136), tune="models", quality=40)
    found = {
        "models": torchfractal.encode(photo(72, 100, seed=8), tune="models"),
        "psnr": encode(dim, effort=7),
        "perceptual": encode(dim, tune="perceptual"),
        "coarse": encode(photo(128, 192, channels=1, seed=5), quality=12),
        "pure": encode(dim, residual=False),
        "transform": encode(rgb, fractal=False),
        "grey": encode(photo(40, 52, channels=1, seed=1), effort=1, tune="models"),
        "alpha": encode(photo(20, 24, channels=4, seed=7), tune="models"),
        "six-channels": encode(photo(24, 30, channels=6), tune="models"),
        "outliers": encode(deep.to(torch.uint16), tune="models"),
        "escapes": encode(noisy.to(torch.uint16), fractal=False, psnr=90),
        "screenshot": encode(screenshot(60, 100), tune="models", quality=50),
        "hidden-roots": encode(framed, quality=50),
        "bands": banded,
        "tiles": tiled,
        "one-pixel": encode(rgb[:, :1, :1], fractal=False),
    }
    return {f"static-{name}": code for name, code in found.items()}


def runs():
    """Version 4: masks by their runs."""

    def encode(image):
        return torchfractal.encode(image, methods.Adaptive(fast_decode=True), lossless=True)

    classes = regions(90, 120)
    with small_tiles():
        tiled = encode(classes)
    return {
        "runs-mask": encode(classes),
        "runs-rough": encode(regions(70, 200, roughness=0.5, seed=1)),
        "runs-colours": encode(torch.cat([classes * 20, 255 - classes, classes % 3])),
        "runs-16-bit": encode((classes.int() * 5000 + 7).to(torch.uint16)),
        "runs-tiles": tiled,
    }


def labels_and_no_data():
    """Version 4: the mark of labels and a no-data value, over each way to store the samples."""
    encode, classes, ct = torchfractal.encode, regions(40, 70), scan()[:, :40, :70]
    hole, picture = classes == classes[0, 0, 0], photo(40, 70)
    labels = {
        "uint8": classes,
        "int64": classes.long(),
        "negative": classes.short() - 3,
        "bool": hole,
        "palette": mask(),
        "depth": depth_map()[:, :40, :70] * hole,
    }
    deep = (ct + 3000).int().masked_fill(hole, 65535)
    deep[0, 30, 60] = 60000
    with small_tiles():
        tiled = encode(deep.to(torch.uint16), nodata=65535, quality=40)
    return {f"lossless-labels-{name}": encode(image, labels=True) for name, image in labels.items()} | {
        "lossless-labels-no-data": encode(classes, labels=True, nodata=0),
        "lossless-no-data": encode(classes, lossless=True, nodata=0),
        "bounded-no-data": encode(ct.masked_fill(hole, -900), max_error=4, nodata=-900),
        "adaptive-no-data": encode((picture.clamp(min=90) - 89).masked_fill(hole, 0), nodata=0, quality=40),
        "adaptive-no-data-signed": encode(ct.masked_fill(hole, -9999), nodata=-9999),
        "adaptive-no-data-tiles": tiled,
    }


def around_version_4(rgb, profile):
    """The static layout and runs beside each earlier record, and their rarer payloads."""

    def encode(image, **options):
        return torchfractal.encode(image, methods.Adaptive(fast_decode=True), **options)

    classes, ct = regions(40, 70), scan()[:, :20, :24]
    bands = torch.cat([ct.int() // 4 + 9000, ct.int() + 2000, ct.int() + 40000]).to(torch.uint16)
    described = Picture(rgb[:, :12, :16], profile, Metadata(text=TEXT, resolution=Resolution(600, 300)))
    deep = photo(20, 70, channels=1).int() * 3 + 1000
    deep[0, 5, 7::37] = 60000
    indexed = Image.fromarray(classes[0].numpy())
    indexed.putpalette(range(0, 252, 7))
    # The number of runs has a second part from 65,536 on.
    stripes = (torch.arange(4096) // 8 % 3).to(torch.uint8).expand(1, 130, -1)
    with mock.patch.object(exact_cells, "_RUNS_BYTES", 1 << 20):
        many = encode(stripes, lossless=True)
    with small_tiles():
        tiled = encode((deep - 1500).to(torch.int32), quality=40)
    return {
        "static-16-bit-screenshot": encode((screenshot(60, 100).int() * 100).to(torch.uint16), quality=50),
        "static-windows": encode(bands),
        "static-described": encode(described),
        "static-tiles-shift-outliers": tiled,
        "runs-palette": encode(indexed, lossless=True),
        "runs-alpha": encode(torch.cat([classes * 20, 255 - classes % 2 * 99]), lossless=True),
        "runs-many": many,
    }


def rarer_labels():
    """Version 4: labels of each further type, in tiles, and on a grid."""
    encode, classes = torchfractal.encode, regions(16, 70)
    labels = {
        "uint16": (classes.int() * 300).to(torch.uint16),
        "uint32": (classes.int() * 300).to(torch.uint32),
        "uint64": classes.to(torch.uint64),
        "int8": classes.to(torch.int8) - 5,
        "int32": classes.int() * 1000 - 1,
        "wide": classes.long() * 10**12,
        "colours": torch.cat([classes * 20, 255 - classes, classes % 3]),
    }
    with small_tiles():
        tiled = encode(regions(70, 70).long(), labels=True, nodata=0)
    return {f"lossless-labels-{name}": encode(image, labels=True) for name, image in labels.items()} | {
        "lossless-labels-tiles": tiled
    }


def rarer_no_data():
    """Version 4: a no-data value of each further type, and with each coder and each other record."""
    encode, grey = torchfractal.encode, photo(16, 24, channels=1)
    hole = (torch.arange(16)[:, None] + torch.arange(24) < 9)[None]
    # Coding errors take valid samples of these to the ends of their range, from where they must move aside.
    harsh = ((grey.int() - 110) * 9).clamp(1, 254)
    pictures = {
        "largest": (harsh.to(torch.uint8), 255),
        "int8": ((harsh // 2).to(torch.int8), -128),
        "int32": (grey.int() * 50 - 100_000, -(2**31)),
        "int64": (grey.long() * 50, -1),
        "uint32": (grey.long() * 50, 2**32 - 1),
        "uint64": (grey.long() * 50, 2**40),
        "float16": ((harsh / 255).half(), 0),
        "bfloat16": ((harsh / 255).bfloat16(), 1),
        "float32": (harsh / 255, torch.nan),
        "float64": (harsh.double() / 255, -torch.inf),
    }
    found = {}
    for name, (samples, nodata) in pictures.items():
        samples = samples.masked_fill(hole, nodata).to(getattr(torch, name, samples.dtype))
        found[f"adaptive-no-data-{name}"] = encode(samples, nodata=nodata, quality=30)
    wide, slope = photo(70, 70, channels=1).clamp(min=1), depth_map()[:, :70, :70].clone()
    wide[:, :9, :9], slope[:, :9, :9] = 0, -999
    with small_tiles():
        found["static-no-data-tiles"] = encode(wide, nodata=0, tune="models", quality=30)
        found["lossless-no-data-tiles"] = encode(wide // 64, nodata=0, lossless=True)
        found["bounded-no-data-tiles"] = encode(slope, nodata=-999, max_error=0.01)
    return found | {
        "adaptive-no-data-unused": encode(grey, nodata=0),
        "jacquin-no-data": encode(grey.masked_fill(hole, 0), "jacquin", nodata=0),
        "lossless-no-data-palette": encode(mask(), lossless=True, nodata=2),
    }


def stored_pixels(path, device=None, dtype=None):
    """A file's decoded pixels, as NumPy can hold them."""
    pixels = torchfractal.decode(path, device=device, dtype=dtype).cpu()
    return (pixels.float() if pixels.dtype == torch.bfloat16 else pixels).numpy()


def make_missing():
    for name, code in codes().items():
        if not (path := FOLDERS[code.version] / f"{name}.frac").exists():
            path.parent.mkdir(exist_ok=True)
            code.save(path)
            np.savez_compressed(path.with_suffix(".npz"), pixels=stored_pixels(path))
    for name in ("adaptive", "jacquin"):
        if not (path := FOLDERS[2] / f"predictor-{name}.json").exists():
            torchfractal.save_model(fitted_predictor(name), path)
    if not (path := FOLDERS[2] / "objects.pickle").exists():
        path.write_bytes(pickle.dumps(objects() | {"fitted": fitted_predictor("adaptive")}))
    if not (path := FOLDERS[2] / "modules.pt").exists():
        torch.save(second_modules(), path)
    for path, make in {
        FOLDERS[2] / "additions.pickle": second_objects,
        FOLDERS[3] / "additions.pickle": third_objects,
        FOLDERS[3] / "zarr.pickle": zarr_store,
        FOLDERS[4] / "additions.pickle": fourth_objects,
        FOLDERS[4] / "zarr.pickle": zarr_stores_with_no_data,
    }.items():
        if not path.exists():
            with TemporaryDirectory() as folder:
                os.chdir(folder)
                path.write_bytes(pickle.dumps(make()))
                os.chdir(path.parent)


if __name__ == "__main__":
    make_missing()
