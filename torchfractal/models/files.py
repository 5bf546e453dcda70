"""Fitted models as small JSON files. Loading one runs no code."""

import json
import zlib
from typing import Any

import torch

from torchfractal._support.errors import FormatError
from torchfractal._support.files import InputFile, OutputFile, name_of, read_file, write_file
from torchfractal.bitstream.fields import Reader
from torchfractal.models.forecaster import Forecaster
from torchfractal.models.predictor import TWO_PASS_VALUES, PSNRPredictor
from torchfractal.models.quantizers import (
    LinearQuantizer,
    MeanScaleQuantizer,
    Quantizer,
    RotatedQuantizer,
    read_quantizer,
)

_FORMAT, _VERSION = "torchfractal-model", 1

# Models take a few kilobytes at most. The limit keeps a mistaken checkpoint or video out of memory.
_LARGEST_FILE = 1 << 16

_PREDICTOR = "psnr-predictor"
_QUANTIZERS = {kind.name: kind for kind in (MeanScaleQuantizer, LinearQuantizer, RotatedQuantizer)}


def save_model(model: PSNRPredictor | Quantizer, path: OutputFile) -> None:
    """Write a predictor or a quantizer as JSON, whole or not at all. Float32 values are kept exactly.

    Args:
        model: An ``nn.PSNRPredictor`` or a quantizer, on any device.
        path: The file to write or replace, or a binary file object.
    """
    if not isinstance(model, PSNRPredictor | Quantizer):
        hint = "; pass its .model" if hasattr(model, "model") else ""
        raise TypeError(f"expected a PSNRPredictor or a quantizer, got a {type(model).__name__}{hint}")
    kind = _PREDICTOR if isinstance(model, PSNRPredictor) else model.name
    values = {name: tensor.float().tolist() for name, tensor in _values(model).items()}
    record = {"kind": kind, "settings": _settings(model), "values": values}
    _build(record)  # Never replace a good file by one that cannot be loaded.
    document = {"format": _FORMAT, "version": _VERSION, **record, "crc32": _checksum(record)}
    write_file(path, json.dumps(document, indent=2).encode() + b"\n")


def load_model(path: InputFile) -> PSNRPredictor | Quantizer:
    """Read a model. A damaged or foreign file, or one from a newer version, is a ``FormatError``.

    Args:
        path: What ``save_model`` or ``torchfractal fit`` wrote, as a path or a binary file object.

    Returns:
        The ``nn.PSNRPredictor`` or quantizer, on the CPU.
    """
    data, file = read_file(path, _LARGEST_FILE), name_of(path)
    try:
        document = json.loads(data)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != _FORMAT:
        raise FormatError(f"{file} is damaged, or not a model that save_model or 'torchfractal fit' wrote")
    version = document.get("version")
    if isinstance(version, int) and version > _VERSION:
        raise FormatError(f"{file} has model version {version}: it needs a newer torchfractal")
    record: dict[str, Any] = {name: document.get(name) for name in ("kind", "settings", "values")}
    if version != _VERSION or document.get("crc32") != _checksum(record):
        raise FormatError(f"{file} is damaged: its version or checksum is wrong; restore it or fit it again")
    if record["kind"] not in (_PREDICTOR, *_QUANTIZERS):
        raise FormatError(f"{file} holds an unknown model, {record['kind']!r}: it needs a newer torchfractal")
    try:
        return _build(record)
    except (ValueError, TypeError, RuntimeError, OverflowError) as error:
        raise FormatError(f"{file} is damaged: {error}") from error


def _settings(model: PSNRPredictor | Quantizer) -> dict[str, Any]:
    if isinstance(model, PSNRPredictor):
        # Release 1.0 refuses an unknown value but skips an unknown setting, so it can still use the line.
        settings: dict[str, Any] = {"fitted_for": model.fitted_for}
        if model.two_pass is not None:
            settings["two_pass"] = model.two_pass.float().tolist()
        if model.learned is not None:
            settings["learned"] = model.learned.values()
        return settings
    if isinstance(model, MeanScaleQuantizer):
        return {
            "scale_bits": model.scale_bits,
            "mean_bits": model.offset_bits,
            "max_scale": model.max_scale,
            "min_scale": model.min_scale,
        }
    return {"scale_bits": model.scale_bits, "offset_bits": model.offset_bits}


def _values(model: torch.nn.Module) -> dict[str, torch.Tensor]:
    tensors = dict(model.named_parameters(recurse=False)) | dict(model.named_buffers(recurse=False))
    return {name: tensor for name, tensor in tensors.items() if name != "two_pass"}


def _build(record: dict[str, Any]) -> PSNRPredictor | Quantizer:
    if record["kind"] != _PREDICTOR:
        quantizer = _QUANTIZERS[record["kind"]](**record["settings"])
        _fill(quantizer, record["values"])
        # Through a .frac file's record, so that both kinds of file have the same limits.
        return read_quantizer(Reader(quantizer.to_bytes()))
    predictor, settings = PSNRPredictor(), dict(record["settings"])
    _fill(predictor, dict(record["values"]))
    if "two_pass" in settings:
        predictor.two_pass = _tensor("two_pass", settings["two_pass"], (TWO_PASS_VALUES,))
    if "learned" in settings:
        predictor.learned = Forecaster.of(settings["learned"])
    predictor.fitted_for = settings.get("fitted_for")
    if not isinstance(predictor.fitted_for, str | None):
        raise TypeError(f"fitted_for must be text, got {predictor.fitted_for!r}")
    return predictor


def _fill(model: torch.nn.Module, values: dict[str, Any]) -> None:
    tensors = _values(model)
    if set(values) != set(tensors):
        raise ValueError(f"expected the values {list(tensors)}, got {list(values)}")
    for name, tensor in tensors.items():
        tensor.data = _tensor(name, values[name], tuple(tensor.shape))


def _tensor(name: str, stored: Any, shape: tuple[int, ...]) -> torch.Tensor:
    value = torch.tensor(stored, dtype=torch.float32, device="cpu")
    if value.shape != shape:
        raise ValueError(f"{name} must have the shape {shape}, got {tuple(value.shape)}")
    if not value.isfinite().all():
        raise ValueError(f"the model has diverged: {name} is {stored}; fit it with a lower rate")
    return value


def _checksum(record: dict[str, Any]) -> int:
    """Of the content and not the text, so that new line endings or indentation do no harm."""
    return zlib.crc32(json.dumps(record, sort_keys=True, separators=(",", ":")).encode())
