"""The images as the benchmarks take them, and the peers' curves on Kodak."""

import argparse
import hashlib
import json
from pathlib import Path

import PIL
from PIL import Image
from torch import Tensor

from torchfractal import read_image
from torchfractal._support.storage import write_atomically
from torchfractal.comparison.curves import Curve, Point
from torchfractal.comparison.peers import AVIF_FOR_PSNR, PEERS, Peer
from torchfractal.comparison.sweeps import peer_curve
from torchfractal.io.folders import list_images
from torchfractal.io.pillow import from_pil, to_pil
from torchfractal.io.reduction import reduced

_CACHE = Path("results", "peers")


def data_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("data", type=Path, help="the folder that holds kodak/ and the other sets of images")
    return parser


def images_in(folder: Path) -> list[Path]:
    if not folder.is_dir() or not (paths := list_images(folder)):
        raise SystemExit(f"there are no images in {folder}")
    return paths


def kodak_paths(data: Path) -> list[Path]:
    return images_in(data / "kodak")


def reduced_photographs(folder: Path, short_side: int) -> list[Image.Image]:
    """A folder's images in RGB and without metadata, reduced as ``--short-side`` reduces them."""
    pictures = (from_pil(Image.open(path).convert("RGB"), path.name) for path in images_in(folder))
    return [to_pil(reduced(picture, short_side, lossless=False).pixels) for picture in pictures]


def read(path: Path, luma: bool) -> Tensor:
    """The image ``[C, H, W]``, or its BT.601 luma."""
    image = read_image(path)
    return from_pil(to_pil(image).convert("L"), path.name).pixels if luma else image


def peer_curves(path: Path, luma: bool) -> dict[str, Curve]:
    """Every peer's curve, measured once for each image, setting and version of Pillow."""
    image = read(path, luma)
    return {peer.name: cached_curve(image, peer) for peer in (*PEERS, AVIF_FOR_PSNR)}


def cached_curve(image: Tensor, peer: Peer) -> Curve:
    options = [peer.options(setting, to_pil(image).mode) for setting in peer.ladder]
    recipe = repr((PIL.__version__, peer.name, options, tuple(image.shape))).encode()
    file = _CACHE / f"{hashlib.sha256(recipe + image.numpy().tobytes()).hexdigest()[:20]}.json"
    if not file.exists():
        _CACHE.mkdir(parents=True, exist_ok=True)
        write_atomically(file, json.dumps(peer_curve(image, peer)).encode())
    return [Point(*point) for point in json.loads(file.read_bytes())]
