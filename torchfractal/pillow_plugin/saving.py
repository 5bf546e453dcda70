"""``Image.save`` for ``.frac`` files. Like the plugin, it imports the codec only when a file needs it."""

from typing import IO, TYPE_CHECKING, Any

from PIL import Image

from torchfractal._support.errors import check_flag

if TYPE_CHECKING:
    from torchfractal.methods import Method

_SETTINGS = ("effort", "tune")  # of methods, which ``save`` takes as options of its own
_TARGETS = ("quality", "bpp", "psnr", "max_error")


def save_all(image: Image.Image, file: IO[bytes], filename: str | bytes) -> None:
    images = image, *(image.encoderinfo.get("append_images") or ())
    if (frames := sum(getattr(one, "n_frames", 1) for one in images)) > 1:
        raise ValueError(
            f"a .frac file holds one frame, got {frames}; "
            "save each to a file of its own, without save_all and append_images"
        )
    save(image, file, filename)


def save(image: Image.Image, file: IO[bytes], filename: str | bytes) -> None:
    options = image.encoderinfo
    names = "method", "labels", "nodata", *_SETTINGS, *_TARGETS
    asks_for_coding = options.get("lossless") or any(options.get(name) is not None for name in names)
    kept = None if asks_for_coding else _kept(image, options)
    file.write(kept or _encoded(image, options))


def _kept(image: Image.Image, options: dict[str, Any]) -> bytes | None:
    """For an opened ``.frac`` image whose pixels are as they were: its file, with its present description."""
    if not hasattr(image, "as_opened") or (opened := image.as_opened()) is None:
        return None
    from torchfractal.codec.file import File
    from torchfractal.io.colour_chunks import chunks_of
    from torchfractal.io.exif import stated_orientation, tags_of, upright_exif, upright_xmp

    (data, original), (exif, xmp) = opened, _given_tags(options)
    # Pillow does not track changes. Decoding again costs little beside encoding, and nothing in ``load``.
    if _pixels(image) != _pixels(original):
        return None
    file = File(data)
    stored = file.header.records.metadata
    if options.keys().isdisjoint({"exif", "xmp"}) and _tags(image) == _tags(original):
        metadata = chunks_of(image)._replace(exif=stored.exif, xmp=stored.xmp)
    elif stated_orientation(exif, xmp) == stated_orientation(tags_of(image), None) == 1:
        metadata = chunks_of(image)._replace(exif=upright_exif(exif), xmp=upright_xmp(xmp))
    else:  # The pixels have to be turned.
        return None
    metadata = metadata._replace(text=stored.text, resolution=stored.resolution)
    profile = options.get("icc_profile", image.info.get("icc_profile")) or None
    return file.described(profile, metadata)


def _pixels(image: Image.Image) -> tuple[object, ...]:
    return image.tobytes(), image.mode, image.size, image.getpalette(None), image.info.get("transparency")


def _tags(image: Image.Image) -> tuple[object, ...]:
    """EXIF and XMP, with any edits through ``getexif``. Those are compared as text, since 0/0 is NaN."""
    from torchfractal.io.exif import descriptive_tags, tags_of

    edited = repr(sorted(descriptive_tags(tags_of(image)).items()))
    return image.info.get("exif"), image.info.get("xmp"), edited


def _encoded(image: Image.Image, options: dict[str, Any]) -> bytes:
    from torchfractal.codec.encoding import encode
    from torchfractal.io.exif import stated_orientation, upright_exif, upright_xmp
    from torchfractal.io.orientation import TURNS
    from torchfractal.io.pillow import raw_from_pil

    method, (exif, xmp) = _method(options), _given_tags(options)
    lossless = options.get("lossless") or False
    # Pillow's other writers take 1 for True.
    lossless = check_flag("lossless", True if lossless == 1 else lossless)
    targets: dict[str, Any] = {name: options.get(name) for name in _TARGETS}
    raw = targets["max_error"] is not None
    # An image that came from a file of labels stays one, unless the caller gives a target.
    has_target = lossless or any(value is not None for value in targets.values())
    labels = check_flag("labels", options.get("labels", image.info.get("labels") is True and not has_target))
    nodata = options.get("nodata", None if isinstance(stated := image.info.get("nodata"), str) else stated)
    picture = raw_from_pil(image, lossless=lossless or raw or labels, metadata=False)
    if (orientation := stated_orientation(exif, xmp)) in TURNS:
        picture = picture._replace(orientation=orientation)
    metadata = picture.metadata._replace(exif=upright_exif(exif), xmp=upright_xmp(xmp))
    picture = picture._replace(metadata=metadata)
    # The image's own profile is already dealt with: a CMYK one has been applied, and must not come back.
    if "icc_profile" in options and options["icc_profile"] != image.info.get("icc_profile"):
        picture = picture._replace(icc_profile=options["icc_profile"] or None)
    return encode(picture, method, **targets, lossless=lossless, labels=labels, nodata=nodata).to_bytes()


def _method(options: dict[str, Any]) -> "Method[Any]":
    from torchfractal import methods

    settings = {name: options[name] for name in _SETTINGS if options.get(name) is not None}
    return methods.with_settings(methods.resolve(options.get("method")), settings)


def _given_tags(options: dict[str, Any]) -> tuple[bytes | Image.Exif, bytes | str]:
    exif, xmp = options.get("exif") or b"", options.get("xmp") or b""
    if not isinstance(exif, bytes | Image.Exif):
        raise TypeError(f"exif must be bytes or a PIL.Image.Exif, got {type(exif).__name__}")
    if not isinstance(xmp, bytes | str):
        raise TypeError(f"xmp must be bytes or a string, got {type(xmp).__name__}")
    return exif, xmp
