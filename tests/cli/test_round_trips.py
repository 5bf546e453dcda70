"""What comes back beside the pixels: palettes, colour chunks, EXIF and XMP."""

import hashlib
import io
import json
import struct
from pathlib import Path

import pytest
from PIL import ExifTags, Image, ImageOps, PngImagePlugin

import torchfractal
from tests.palettes import PALETTE_IMAGES, facts

CHUNKS = {
    b"gAMA": struct.pack(">I", 45455),
    b"cHRM": struct.pack(">8I", 31270, 32900, 64000, 33000, 30000, 60000, 15000, 6000),
    b"sRGB": b"\0",
    b"cICP": bytes([9, 16, 0, 1]),
}
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="6" dc:title="\xc3\xa9"/></x:xmpmeta>'


def lost_chunks(path):
    return [name for name, data in CHUNKS.items() if name + data not in Path(path).read_bytes()]


@pytest.fixture
def tagged():
    info = PngImagePlugin.PngInfo()
    for name, data in CHUNKS.items():
        info.add(name, data)
    Path("in").mkdir()
    Image.open("photo.png").save("in/a.png", pnginfo=info)


def camera_exif(orientation=6):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation], exif[ExifTags.Base.Make] = orientation, "Acme"
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.LensModel: "50 mm"}
    return exif


def shoot(path):
    exif = camera_exif()
    if path.endswith("tiff"):
        exif[700] = XMP
    Image.open("photo.png").save(path, exif=exif.tobytes(), xmp=XMP)


def assert_upright_and_described(path):
    with Image.open(path) as image:
        exif = image.getexif()
        assert exif[ExifTags.Base.Make] == "Acme"
        assert exif.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.LensModel] == "50 mm"
        assert b'dc:title="\xc3\xa9"' in image.info["xmp"] and b'"6"' not in image.info["xmp"]
        assert image.size == ImageOps.exif_transpose(image).size == (40, 48)


@pytest.mark.parametrize("name", ["plain", "grey", "one transparent", "alphas", "PA", "bilevel"])
def test_palettes_come_back(run, name):
    suffix = ".tiff" if name == "PA" else ".png"
    Path("in").mkdir()
    PALETTE_IMAGES[name]().save(source := f"in/a{suffix}")
    for line in (
        f"encode {source} -o a.frac --lossless",
        "decode a.frac",
        "encode in -o coded --lossless -j 1",
        "decode coded -o back -j 1",
    ):
        assert run(line)[::2] == (0, "")
    (back,) = Path("back").glob("a.*")
    with Image.open(source) as first, Image.open(f"a{suffix}") as second, Image.open(back) as third:
        assert facts(first) == facts(second) == facts(third)


@pytest.mark.parametrize(
    ("name", "suffix"), [("short", "png"), ("missing", "png"), ("one transparent", "gif"), ("plain", "bmp")]
)
def test_indices_survive_other_writers(run, name, suffix):
    PALETTE_IMAGES[name]().save("a.frac", lossless=True)
    assert run(f"decode a.frac -o a.{suffix}")[::2] == (0, "")
    with Image.open(f"a.{suffix}") as image:
        assert image.tobytes() == PALETTE_IMAGES[name]().tobytes()


@pytest.mark.parametrize(("name", "suffix"), [("PA", "png"), ("alphas", "tiff"), ("plain", "npy")])
def test_a_format_without_the_palette_gets_the_colours_and_a_warning(run, name, suffix):
    PALETTE_IMAGES[name]().save("a.frac", lossless=True)
    assert "cannot hold this palette" in run(f"decode a.frac -o a.{suffix}").err
    assert torchfractal.read_image(f"a.{suffix}").equal(torchfractal.decode("a.frac"))


def test_lossless_is_a_target(refused):
    assert "not allowed with" in refused("encode photo.png --lossless --quality 9", status=2)
    assert "--lossless belongs" in refused("encode photo.png --lossless --method jacquin", status=2)


def test_reruns_and_reports_know_the_new_flags(run, tagged):
    report = Path("out/encode-report.jsonl")
    for flags, status in [
        ("", "done"),
        ("--lossless", "done"),
        ("--lossless", "skipped"),
        ("--metadata", "done"),
    ]:
        run(f"encode in -o out -j 1 {flags}")
        record = json.loads(report.read_text())
        assert (record["status"], record["lossless"]) == (status, flags == "--lossless")


def test_a_report_without_the_new_field_and_flags_still_resumes(run, tagged):
    run("encode in -o out -j 1")
    report = Path("out/encode-report.jsonl")
    record = json.loads(report.read_text())
    del record["lossless"]
    settings = json.dumps([torchfractal.__version__, {"command": "encode"}])
    record["settings"] = hashlib.sha256(settings.encode()).hexdigest()[:16]
    report.write_text(json.dumps(record))
    assert "1 skipped" in run("encode in -o out -j 1").out


def test_colour_chunks_survive_the_command_line(run, tagged):
    for line in (
        "encode in/a.png -o a.frac",
        "decode a.frac",
        "encode in -o out -j 1",
        "decode out -o back -j 1",
    ):
        assert run(line)[::2] == (0, "")
    assert lost_chunks("a.png") == lost_chunks("back/a.png") == []
    assert "gAMA, cHRM, sRGB, cICP" in run("decode a.frac -o a.jpg").err


@pytest.mark.parametrize("in_memory", [False, True])
def test_colour_chunks_survive_pillow(tagged, in_memory):
    source = Image.open(io.BytesIO(Path("in/a.png").read_bytes()) if in_memory else "in/a.png")
    source.save("a.frac", method="jacquin")
    Image.open("a.frac").copy().save("b.frac", method="jacquin")
    with Image.open("b.frac") as image:
        assert source.info.items() <= image.info.items()
        image.save("b.png")
    assert lost_chunks("b.png") == []


def test_text_under_a_chunks_key_is_no_chunk():
    image = Image.open("photo.png")
    image.info |= {"gamma": "high", "chromaticity": (1, 2), "srgb": "yes", "cicp": 3}
    assert torchfractal.encode(image, "jacquin").version == 1


@pytest.mark.parametrize(
    ("source", "output"),
    [("jpg", "png"), ("jpg", "tiff"), ("jpg", "avif"), ("tiff", "jpg"), ("webp", "webp")],
)
def test_exif_and_xmp_are_kept_when_asked_for(run, source, output):
    shoot(f"a.{source}")
    assert run(f"encode a.{source} --metadata --effort 1")[::2] == (0, "")
    assert run(f"decode a.frac -o b.{output}")[::2] == (0, "")
    assert_upright_and_described(f"b.{output}")


def test_they_are_left_out_by_default_and_warn_where_they_do_not_fit(run):
    Path("in").mkdir()
    shoot("in/a.jpg")
    assert torchfractal.encode("in/a.jpg", "jacquin").version == 1
    run("encode in -o out --metadata --effort 1 -j 1")
    run("decode out -o back -j 1")
    assert_upright_and_described("back/a.jpg.png")
    warned = run("decode out/a.jpg.frac -o a.bmp").err
    assert "EXIF" in warned and "XMP" in warned


def test_pillows_exif_and_xmp_turn_the_image_once():
    shoot("a.jpg")
    with Image.open("a.jpg") as image:
        image.save("bare.frac", effort=1)
        image.save("own.frac", effort=1, exif=image.info["exif"], xmp=image.info["xmp"])
    Image.open("photo.png").save("given.frac", effort=1, exif=camera_exif(), xmp=XMP.decode())
    assert Image.open("bare.frac").info == {}
    assert_upright_and_described("own.frac")
    assert_upright_and_described("given.frac")
    with pytest.raises(TypeError, match="exif must be"):
        Image.open("photo.png").save("bad.frac", exif={274: 6})


def test_metadata_that_a_writer_refuses_is_dropped_with_a_warning(run):
    Image.open("photo.png").save("a.frac", effort=1, exif=b"not a TIFF header", xmp=b"x" * 70_000)
    assert "malformed EXIF" in run("decode a.frac -o a.tiff").err
    assert "70,000 bytes of XMP" in run("decode a.frac -o a.jpg").err


def test_info_shows_what_a_file_holds(run, tagged):
    def info(path):
        return json.loads(run(f"info {path} --json").out)

    PALETTE_IMAGES["plain"]().save("mask.frac", lossless=True, xmp=b"<x/>")
    assert (info("mask.frac")["palette"], info("mask.frac")["xmp_bytes"]) == ({"mode": "P", "colours": 6}, 4)
    run("encode in/a.png --method jacquin")
    assert (info("in/a.frac")["exact"], info("in/a.frac")["version"]) == (0, 2)
    assert "colour_chunks: gAMA, cHRM, sRGB, cICP\n" in run("info in/a.frac").out
    scan = Image.frombytes("I;16", (20, 20), struct.pack("<400H", *range(399), 65535))
    scan.save("scan.frac", method="jacquin")
    assert (info("scan.frac")["windows"], info("scan.frac")["outliers"]) == ([[0, 398]], 1)
