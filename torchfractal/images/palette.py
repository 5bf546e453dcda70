"""Images that are indices into a palette, as label masks are."""

from fractions import Fraction

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor

from torchfractal.bitstream.records import BILEVEL, Palette
from torchfractal.images.no_data import signed_view
from torchfractal.images.picture import Indexed, array_pixels
from torchfractal.images.view import View
from torchfractal.ops.dispatch import compilable


def indexed_of(image: Image.Image) -> Indexed | None:
    """The indices and palette of a loaded P, PA or 1 image."""
    transparency = image.info.get("transparency")
    if image.mode == "1" and transparency is None:
        return Indexed(array_pixels((np.asarray(image) != 0).astype(np.uint8)), BILEVEL)
    if image.mode not in ("P", "PA"):
        return None
    if isinstance(transparency, bytes):
        transparency = transparency[:256]
    elif not (isinstance(transparency, int) and 0 <= transparency < 256):
        transparency = None
    entry_mode = "RGBA" if image.palette and image.palette.mode == "RGBA" else "RGB"
    palette = Palette(image.mode, entry_mode, bytes(image.getpalette(entry_mode) or ()), transparency)
    return Indexed(array_pixels(np.asarray(image)), palette)


def indexed_to_pil(indexed: Indexed) -> Image.Image:
    """Undo ``indexed_of``."""
    indices, palette = indexed.indices.cpu().permute(1, 2, 0).numpy(), indexed.palette
    size = indices.shape[1], indices.shape[0]
    if palette.mode == "1":
        return Image.frombytes("1", size, indices.tobytes(), "raw", "1;8")
    image = Image.frombytes(palette.mode, size, indices.tobytes())
    # PNG takes its depth from the palette's length, and would cut off the indices beyond it.
    used = int(indices[..., 0].max()) + 1
    unlisted = b"\0\0\0\xff"[: len(palette.entry_mode)]
    missing = max(used - len(palette.entries) // len(unlisted), 0)
    image.putpalette(palette.entries + unlisted * missing, palette.entry_mode)
    if palette.transparency is not None:
        image.info["transparency"] = palette.transparency
    return image


def colours(indexed: Indexed, channels: int) -> Tensor:
    """The uint8 ``[channels, H, W]`` that the indices stand for: grey, RGB or RGBA."""
    indices, palette = indexed
    table = np.zeros((256, 4), np.uint8)
    table[:, 3] = 255
    entries = np.frombuffer(palette.entries, np.uint8).reshape(-1, len(palette.entry_mode))
    table[: len(entries), : entries.shape[1]] = entries
    if isinstance(palette.transparency, int):
        table[palette.transparency, 3] = 0
    elif palette.transparency:
        table[: len(palette.transparency), 3] = list(palette.transparency)
    columns = torch.from_numpy(table.T[:channels].copy()).to(indices.device)
    pixels = columns.index_select(1, indices[0].flatten().int()).unflatten(1, indices.shape[1:])
    return torch.cat([pixels[:3], indices[1:]]) if palette.mode == "PA" else pixels


def nearest(indices: Tensor, view: View) -> Tensor:
    """Cropped ``[C, H, W]`` at a view's scale or size. Each pixel takes the one under its centre."""
    return nearest_part(indices, (0, 0), (indices.shape[1], indices.shape[2]), view)[0]


def nearest_part(
    indices: Tensor, corner: tuple[int, int], whole: tuple[int, int], view: View, centred: bool = True
) -> tuple[Tensor, tuple[int, int]]:
    """What the part at this ``corner`` gives of ``nearest`` of an image of the ``whole`` size, and where.

    Unless ``centred``, each pixel takes the one under its top left corner, as in torch's mode ``"nearest"``.
    """
    starts = list(corner)
    for axis, (old, new) in enumerate(zip(whole, view._replace(crop=None).output_size(*whole), strict=True)):
        if (scale := Fraction(new, old) if view.size else view.scale) != 1:
            if centred:
                under = (2 * np.arange(new) + 1) * scale.denominator // (2 * scale.numerator)
            else:  # In float32, so that it rounds as torch does.
                under = (np.arange(new, dtype=np.float32) * (np.float32(old) / np.float32(new))).astype(
                    np.int64
                )
            under = under.clip(max=old - 1)
            starts[axis], end = under.searchsorted(
                [corner[axis], corner[axis] + indices.shape[axis + 1]]
            ).tolist()
            indices = _taken(indices, under[starts[axis] : end] - corner[axis], axis + 1)
    return indices, (starts[0], starts[1])


def _taken(samples: Tensor, places: NDArray[np.int64], axis: int) -> Tensor:
    if samples.dtype is torch.uint8 and compilable(samples):  # NumPy gathers bytes several times as fast.
        return torch.from_numpy(samples.numpy().take(places, axis))
    chosen = torch.from_numpy(places).to(samples.device)
    return signed_view(samples).index_select(axis, chosen).view(samples.dtype)
