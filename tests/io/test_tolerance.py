"""Files that are a little off are taken, as Pillow or torchvision takes them."""

import io
import zlib

import pytest
from PIL import Image, ImageCms

from tests.pictures import photo
from tests.rasters import png_file
from torchfractal import encode
from torchfractal.codec.code import file_of
from torchfractal.io.pillow import saved, to_pil

LARGE = 3 << 20


@pytest.mark.parametrize("file_format", ["JPEG", "PNG", "WEBP"])
@pytest.mark.parametrize("block", [b"no directory here", b"II*\0\xff\xff\xff\x7f", b"MM\0"])
@pytest.mark.filterwarnings("ignore")
def test_unreadable_exif(file_format, block):
    data = saved(to_pil(photo()), file_format, exif=b"Exif\0\0" + block)
    assert encode(data, metadata=True).shape == encode(Image.open(io.BytesIO(data))).shape == (3, 40, 48)


def xmp_chunk(size):
    return b"iTXtXML:com.adobe.xmp\0\1\0\0\0" + zlib.compress(b"x" * size)


def test_large_chunks_are_kept():
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes().ljust(LARGE, b"\0")
    chunks = b"iCCPname\0\0" + zlib.compress(profile), xmp_chunk(LARGE)
    file = png_file(2, 8, 0, [b"\1\2"], *chunks, after=[b"zTXtComment\0\0" + zlib.compress(b"c" * LARGE)])
    code = encode(file, metadata=True)
    metadata = file_of(code).header.records.metadata
    assert (code.icc_profile, metadata.xmp, metadata.text[0][:2]) == (
        profile,
        b"x" * LARGE,
        ("Comment", "c" * LARGE),
    )


def test_their_limit_is_stated():
    with pytest.raises(ValueError, match="16 MiB for XMP and text"):
        encode(png_file(2, 8, 0, [b"\1\2"], xmp_chunk(9 << 20), xmp_chunk(9 << 20)))
