"""Trees as bytes: a few settings for each image, then its entropy-coded symbols in one of two layouts."""

import struct
from collections.abc import Callable, Sequence

import torch

from torchfractal._support.errors import FormatError
from torchfractal.bitstream.fields import Reader
from torchfractal.kernels.channels import has_chroma
from torchfractal.kernels.jit import Array
from torchfractal.kernels.threads import Result, in_threads
from torchfractal.methods.adaptive.format import context_layout
from torchfractal.methods.adaptive.format.blocks import BlockList, ReadRows
from torchfractal.methods.adaptive.format.grids import Geometry
from torchfractal.methods.adaptive.format.hidden import hidden_nodes
from torchfractal.methods.adaptive.format.static import reader, writer
from torchfractal.methods.adaptive.format.steps import COARSEST
from torchfractal.methods.adaptive.format.tools import Tools
from torchfractal.methods.adaptive.format.tree import Head, ParsedTree, Tree

# Threads pay only where the kernels, which free the GIL, outweigh the Python around them.
_THREADED_NODES = 2048

Covered = Sequence[Array | None]  # for each image, its exact cells if it has any


def write(tree: Tree, covered: Covered) -> list[bytes]:
    """The bytes of each image."""
    lists = tree.new_block_lists()
    write_blocks = writer.write if tree.tools.static else context_layout.write

    def write_one(number: int) -> bytes:
        hidden = hidden_nodes(covered[number], lists[number].geometry)
        return _pack(tree.heads[number]) + write_blocks(lists[number], tree.tools, hidden)

    return for_each_image(write_one, lists[0].geometry, len(lists))


def read(payloads: Sequence[bytes], covered: Covered, geometry: Geometry, tools: Tools) -> Tree:
    """Undo ``write``, for images of this ``geometry``. Coefficients may be left for ``Tree.read_rows``."""
    read_blocks = reader.read if tools.static else context_layout.read

    def read_one(number: int) -> tuple[Head, BlockList, ReadRows | None]:
        fields, hidden = Reader(payloads[number]), hidden_nodes(covered[number], geometry)
        head = _unpack(fields, geometry.planes)
        blocks, unread = read_blocks(fields.rest(), geometry, tools, hidden)
        return head, blocks, unread

    return ParsedTree(tools, *zip(*for_each_image(read_one, geometry, len(payloads)), strict=True))


def for_each_image(work: Callable[[int], Result], geometry: Geometry, count: int) -> list[Result]:
    """``work`` on the number of each of some images of this ``geometry``, in threads where those pay."""
    if count == 1:
        return [work(0)]
    return in_threads(work, range(count), torch.get_num_threads() if geometry.nodes >= _THREADED_NODES else 1)


def _pack(head: Head) -> bytes:
    angles = struct.pack("3b", *head.angles) if has_chroma(len(head.centre)) else b""
    luma, chroma = head.strength
    return head.step.to_bytes(2, "big") + bytes([luma << 4 | chroma, *head.centre]) + angles


def _unpack(fields: Reader, channels: int) -> Head:
    step, strength, *centre = struct.unpack(f">H{1 + channels}B", fields.take(3 + channels))
    if step > COARSEST:
        raise FormatError(f"the file states an impossible quantizer step, number {step}")
    angles = struct.unpack("3b", fields.take(3)) if has_chroma(channels) else (0, 0, 0)
    return Head(step, tuple(centre), angles, divmod(strength, 16))
