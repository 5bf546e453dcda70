"""The format pages suffice to write a decoder: this one, written from them, agrees with the package."""

import ast
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import torchfractal
from experiments.fuzz import mutants
from experiments.random_trees import file_of_tree, random_tree
from tests.rasters import levels_apart
from tests.reference import adaptive, decoder, measurements, records, static
from torchfractal.methods import Adaptive

HERE = Path(__file__).parent
GOLDEN = HERE.parent / "golden"
SLOW = {
    "julia",
    "static-hidden-roots",
    "adaptive-hidden-roots",
    "lossless-16-bit-text",
    "lossless-copies",
    "lossless-poster",
    "runs-many",
}


def golden_files():
    for path in sorted(GOLDEN.glob("v*/*.frac")):
        marks = [pytest.mark.slow] if path.stem in SLOW else []
        yield pytest.param(path, id=f"{path.parent.name}/{path.stem}", marks=marks)


def assert_close(found, expected):
    """The package draws in float32 and this decoder in float64, so a sample near a half may round either way.

    That goes for 16 bits too, where float32 still resolves 1/256 of a sample. Few samples lie so near a half,
    whereas a small mistake in drawing moves many.
    """
    assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
    differences = levels_apart(found, expected)
    assert differences.max() <= 1
    assert differences.mean() <= 0.01


@pytest.mark.parametrize("path", list(golden_files()))
def test_golden_file(path):
    found = decoder.decode(path.read_bytes())
    with np.load(path.with_suffix(".npz")) as arrays:
        expected = arrays["pixels"]
    if path.stem.startswith(("lossless", "bounded", "runs")):
        assert (found.dtype, found.shape) == (expected.dtype, expected.shape)
        assert found.tobytes() == expected.tobytes()  # As bits, for NaN and the sign of 0.
    else:
        assert_close(found, expected)


def picture(channels, height, width):
    """Waves, edges and noise, which call for both fractal terms and residuals."""
    k, y, x = np.indices((channels, height, width))
    waves, edges = np.sin(x / (5 + k) + y * y / 500), ((x + 2 * y) % 37 < 15) * (-1.0) ** k
    levels = 128 + 50 * waves + 50 * edges + np.random.default_rng(0).normal(0, 4, x.shape)
    return torch.from_numpy(levels.clip(0, 255).astype(np.uint8))


@pytest.mark.slow
@pytest.mark.parametrize("fast_decode", [False, True], ids=["context", "static"])
@pytest.mark.parametrize("tune", ["psnr", "perceptual", "models"])
@pytest.mark.parametrize(
    ("shape", "settings"),
    [
        pytest.param((3, 70, 90), {}, id="colour"),
        pytest.param((2, 33, 21), {"effort": 7}, id="grey-and-alpha"),
        pytest.param((4, 20, 40), {"fractal": False}, id="transform"),
        pytest.param((1, 40, 28), {"residual": False}, id="pure"),
    ],
)
def test_fresh_file(tune, shape, settings, fast_decode):
    method = Adaptive(tune=tune, fast_decode=fast_decode, **settings)
    data = torchfractal.encode(picture(*shape), method, quality=60).to_bytes()
    assert_close(decoder.decode(data), torchfractal.decode(data).numpy())


@pytest.mark.parametrize("seed", range(12))
def test_random_tree_in_the_static_layout(seed):
    shape = [(3, 66, 20), (1, 8, 5), (4, 20, 32)][seed % 3]
    data = file_of_tree(random_tree(shape, np.random.default_rng(seed)), shape)
    assert_close(decoder.decode(data), torchfractal.decode(data).numpy())


def parsed_tiles(data):
    file = decoder.read(data)
    for rows, columns, *_, payload in file.tiles:
        shape = file.shape[0], rows.stop - rows.start, columns.stop - columns.start
        yield adaptive.parse(file.settings, payload, shape)


def is_refused(read, data, errors):
    try:
        read(data)
    except errors:
        return True
    return False


@pytest.mark.parametrize("name", ["one-pixel", "alpha", "pure", "bands"])
def test_both_decoders_refuse_the_same_damage_to_the_static_layout(name):
    sound, verdicts = (GOLDEN / f"v4/static-{name}.frac").read_bytes(), []
    for data in mutants(sound, 80):
        if data[:10] == sound[:10]:  # The reference has no limit on pixels, so the size must stay.
            verdicts.append(is_refused(torchfractal.decode, data, torchfractal.FormatError))
            assert is_refused(lambda data: list(parsed_tiles(data)), data, AssertionError) == verdicts[-1]
    assert set(verdicts) == {False, True}


@pytest.mark.slow
def test_version_4_has_golden_files_of_all_that_the_static_layout_can_hold():
    files = {path.stem: path.read_bytes() for path in GOLDEN.glob("v4/static-*.frac")}
    heads = [decoder.read(data) for data in files.values()]
    assert {file.settings.tune for file in heads} == {0, 1, 2}
    assert {file.shape[0] for file in heads} >= {1, 2, 3, 4, 6}
    assert any(len(file.tiles) > 1 for file in heads) and any(file.tiles[0].outliers for file in heads)

    parts = [part for data in files.values() for part in parsed_tiles(data) if part.tree]
    assert len({(part.head.residuals, part.head.fractal) for part in parts}) == 3
    assert any(len(part.layout.streams) > 2 for part in parts)
    assert any(stream.escapes for part in parts for stream in part.layout.streams)
    blocks = [b for part in parts for tier in part.tree.blocks.values() for b in tier.values()]
    coded = {key for b in blocks for key, value in b.values.items() if value}
    assert coded >= {*static.ELEMENTS, ("detail", 2), (0, 1)} - {"detail", "coefficient"}
    assert {b.values["source"] for b in blocks} == {0, 1, 2}
    assert {b.side for b in blocks if b.values["last"]} == {4, 8, 16, 32, 64}
    assert {b.parent.side > 0 for b in blocks if b.hidden} == {False, True}
    assert max(abs(b.values[0, 1]) for b in blocks) > 1000  # which is beyond every table


def fourth_version():
    return [decoder.read(path.read_bytes()) for path in GOLDEN.glob("v4/*.frac")]


def test_version_4_has_golden_files_of_every_flag_and_of_what_may_lie_around_a_payload():
    files = [file for file in fourth_version() if file.method == 0 and file.settings.static]
    # A tree with each tool, with exact cells of either depth, cells alone, and runs of either depth.
    flags = {tile.payload[0] for file in files for tile in file.tiles}
    assert flags >= {0x81, 0x89, 0x91, 0xA9, 0x8B, 0x8F, 0x82, 0xC2, 0xC6}
    around = {
        records.WINDOWS,
        records.OUTLIERS,
        records.PALETTE,
        records.TEXT,
        records.SHIFT,
        records.NO_DATA,
    }
    assert around <= {number for file in files for number in file.records}
    assert any(file.profile for file in files)
    assert any(tile.outliers for file in files if len(file.tiles) > 1 for tile in file.tiles)


def test_version_4_has_golden_files_of_labels_and_no_data_of_every_type_and_form():
    labelled, marked = (
        [f for f in fourth_version() if n in f.records] for n in (records.LABELS, records.NO_DATA)
    )
    masked = [file for file in marked if any(tile.mask for tile in file.tiles)]
    types = {measurements.TYPES[file.records[records.LABELS][0]] for file in labelled}
    assert types >= {name for name in measurements.TYPES if "float" not in name} | {"float32"}
    types = {measurements.TYPES[file.records[records.NO_DATA][0]] for file in masked}
    assert types == set(measurements.TYPES) - {"bool"}
    for files in labelled, marked:
        assert {records.PALETTE, records.SHIFT, records.GRID} <= {n for file in files for n in file.records}
        assert any(len(file.tiles) > 1 for file in files)
    assert any(records.LABELS in file.records for file in marked) and any(file.method for file in masked)
    may_mask = [file for file in marked if records.takes_mask(file.records)]
    assert len({(len(file.tiles) > 1, bool(file.tiles[0].mask)) for file in may_mask}) == 4


def test_version_3_has_golden_files_of_every_sample_type_and_of_tiles():
    files = [decoder.read(path.read_bytes()) for path in GOLDEN.glob("v3/*.frac")]
    grids = [measurements.read_grid(f.records[records.GRID]) for f in files if records.GRID in f.records]
    assert {grid.type for grid in grids} == set(measurements.TYPES)
    tiled = [file for file in files if len(file.tiles) > 1]
    assert {records.PALETTE, records.SHIFT, records.GRID} <= {n for file in tiled for n in file.records}
    assert any(file.profile for file in tiled)
    assert {file.exact for file in tiled} == {False, True}
    assert any(tile.outliers for file in tiled for tile in file.tiles)


def test_the_decoder_imports_only_itself_numpy_and_the_standard_library():
    for path in set(HERE.glob("*.py")) - {Path(__file__)}:
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        names = [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
        names += [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
        outside = {name.split(".")[0] for name in names if not name.startswith("tests.reference")}
        assert outside <= {"numpy", *sys.stdlib_module_names}, path.name
