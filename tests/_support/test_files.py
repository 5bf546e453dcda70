"""File objects, wherever a path works."""

import gzip
import io
import tempfile
from functools import partial

import pytest
import torch
from PIL import Image

import torchfractal
from tests.pictures import photo
from torchfractal import FormatError, decode, encode, load, methods, nn, read_image, write_image
from torchfractal._support.files import read_file, write_file


class Pipe(io.RawIOBase):
    """Cannot seek, and moves three bytes at a time."""

    def __init__(self, data=b""):
        self.data = data

    def readable(self):
        return True

    def writable(self):
        return True

    def readinto(self, buffer):
        size = min(3, len(buffer), len(self.data))
        buffer[:size], self.data = self.data[:size], self.data[size:]
        return size

    def write(self, data):
        self.data += bytes(data[:3])
        return len(data[:3])


def written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def test_a_pipe_gets_and_gives_everything_and_stays_open():
    write_file(pipe := Pipe(), b"0123456789")
    assert (read_file(pipe, 7), read_file(pipe), pipe.closed) == (b"0123456", b"789", False)
    with gzip.open(Pipe(gzip.compress(b"packed"))) as packed:  # It claims that it can seek.
        assert read_file(packed) == b"packed"


def test_a_file_is_read_from_its_position_as_often_as_asked():
    file = io.BytesIO(b"head body")
    file.seek(5)
    assert read_file(file) == read_file(file) == b"body"
    file.seek(9)
    with pytest.raises(ValueError, match=r"seek\(0\)"):
        read_file(file)


def test_text_files_are_refused():
    with tempfile.NamedTemporaryFile("w+") as wrapped:
        for file in (io.StringIO("text"), wrapped, 3):
            with pytest.raises(TypeError, match='"rb"'):
                read_file(file)
            with pytest.raises(TypeError, match='"wb"'):
                write_file(file, b"")


@pytest.mark.parametrize("kind", [io.BytesIO, Pipe])
def test_codes_and_images(kind, grey):
    code = encode(kind(png := written(lambda file: write_image(grey, file))), "jacquin")
    data, decoded = written(code.save), decode(code)
    assert load(kind(data)) == code == encode(grey, "jacquin") == encode([kind(png)], "jacquin")[0]
    for image in (decode(kind(data)), *decode([kind(data)]), [*torchfractal.decode_passes(kind(data))][-1]):
        assert torch.equal(image, decoded)
    assert torchfractal.psnr(kind(png), decoded) == torchfractal.psnr(grey, decoded)
    assert torchfractal.acer(kind(png), code) == torchfractal.acer(grey, code)


def test_the_format_follows_the_name_or_else_the_image(tmp_path, rgb):
    assert Image.open(io.BytesIO(written(lambda file: write_image(rgb, file)))).format == "PNG"
    for image in (photo(8, 8, 5), (rgb.int() * 200).to(torch.uint16)):
        write_image(image, pipe := Pipe())
        assert torch.equal(read_image(pipe), image)
    for name, expected in (("a.tiff", "TIFF"), ("a.tmp", "PNG")):
        with (tmp_path / name).open("wb") as file:
            write_image(rgb, file)
            with Image.open(tmp_path / name) as image:
                assert image.format == expected


@pytest.mark.filterwarnings("ignore:kept the given quantizer")
def test_models_fits_and_their_plots():
    images = [photo(16, 16, channels=1, seed=seed) // (1 + seed) for seed in range(5)]
    files = [io.BytesIO(written(partial(write_image, image))) for image in images]
    method = methods.Jacquin(4, quantizer=nn.RotatedQuantizer(2, 2))
    fit = torchfractal.fit_predictor(files, method)
    assert torch.equal(fit.training.psnr, torchfractal.fit_predictor(images, method).training.psnr)
    pipes = [(Pipe(file.getvalue()), "a label") for file in files]
    assert torch.equal(fit.training.psnr, torchfractal.fit_predictor(pipes, method).training.psnr)
    for one in (fit, torchfractal.fit_quantizer(files, method, epochs=1)):
        data = written(partial(torchfractal.save_model, one.model))
        torch.testing.assert_close(torchfractal.load_model(Pipe(data)).state_dict(), one.model.state_dict())
        assert written(one.plot).startswith(b"\x89PNG")
    with pytest.raises(FormatError, match="the file object is damaged"):
        torchfractal.load_model(io.BytesIO(data[:-9]))


def test_errors_name_the_file(tmp_path):
    (tmp_path / "bad").write_bytes(b"nonsense")
    with (tmp_path / "bad").open("rb") as file:
        for read in (load, decode):
            with pytest.raises(FormatError, match=r"bad: not a \.frac file"):
                read(file)
    with pytest.raises(ValueError, match="cannot read the file object"):
        read_image(io.BytesIO(b"nonsense"))


def test_a_trailing_slash_makes_no_file(tmp_path):
    with pytest.raises(IsADirectoryError, match="a folder was named in place of a file"):
        write_file(f"{tmp_path}/new/", b"data")
    assert not list(tmp_path.iterdir())
