"""Add missing golden files: ``python -m tests.golden.make``. Existing ones are never replaced."""

from pathlib import Path

import numpy as np
import torch
from PIL import ImageCms

import torchfractal
from tests.golden.objects import fitted_quantizer
from tests.pictures import photo
from torchfractal import methods, nn
from torchfractal.images.picture import Picture

FOLDER = Path(__file__).parent / "v1"


def codes():
    grey, rgb = photo(40, 52, channels=1, seed=1), photo(36, 44, seed=2)
    deep = (photo(33, 21, channels=1, seed=3).int() * 13 + 500).to(torch.uint16)
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    encode = torchfractal.encode
    defaults = {name: encode(rgb, name) for name in methods.BY_NAME}
    return defaults | {
        "adaptive": encode(photo(136, 152, seed=4), quality=60),
        "adaptive-coarse": encode(photo(192, 192, channels=1, seed=5), quality=12),
        "adaptive-fine": encode(rgb, methods.Adaptive(effort=1), quality=100),
        "adaptive-pure": encode(photo(96, 80, seed=6), methods.Adaptive(residual=False)),
        "adaptive-transform": encode(rgb, methods.Adaptive(fractal=False)),
        "adaptive-alpha-profile": encode(Picture(photo(20, 24, channels=4, seed=7), profile)),
        "adaptive-16-bit": encode(deep),
        "adaptive-one-pixel": encode(rgb[:, :1, :1]),
        "jacquin-16-bit": encode(deep, methods.Jacquin(block=3, step=5, isometries=3)),
        "jacquin-linear": encode(grey, methods.Jacquin(4, 4, quantizer=fitted_quantizer(nn.LinearQuantizer))),
        "jacquin-rotated": encode(
            grey, methods.Jacquin(4, 2, quantizer=fitted_quantizer(nn.RotatedQuantizer))
        ),
        "jacquin-one-norm": encode(grey, methods.Jacquin(block=4, step=1, search="one-norm")),
        "spatial": encode(grey, methods.SpatialCorrelation(threshold=400)),
        "texture": encode(rgb, methods.TextureCorrelation(threshold=400, delta=60)),
    }


def models():
    return {
        "predictor": nn.PSNRPredictor().fit([1.0, 10.0, 100.0, 1000.0], [47.9, 37.7, 27.9, 17.6]),
        "mean-scale": nn.MeanScaleQuantizer(2, 8, min_scale=0.25),
        "linear": fitted_quantizer(nn.LinearQuantizer),
        "rotated": fitted_quantizer(nn.RotatedQuantizer),
    }


if __name__ == "__main__":
    for name, code in codes().items():
        if not (path := FOLDER.with_name(f"v{code.version}") / f"{name}.frac").exists():
            path.parent.mkdir(exist_ok=True)
            code.save(path)
            np.savez_compressed(path.with_suffix(".npz"), pixels=torchfractal.decode(path).numpy())
    for name, model in models().items():
        if not (path := FOLDER / f"{name}.json").exists():
            torchfractal.save_model(model, path)
