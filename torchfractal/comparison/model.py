"""``compare``: what converting a dataset saves, and what it costs in the outputs of the user's own model."""

import math
import os
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from torchfractal._support.errors import check_integer
from torchfractal._support.progress import showing
from torchfractal.comparison.features import MOST_DB, Model, Transform, response, transform_for
from torchfractal.comparison.measuring import Measurer
from torchfractal.comparison.model_result import MATCHED_JPEG_QUALITY, ModelComparison, Row
from torchfractal.comparison.sampling import sample_of
from torchfractal.io.inputs import Device, resolve_device
from torchfractal.methods import Adaptive
from torchfractal.shards import is_shard

_JPEG_QUALITIES, _QUALITIES = (40, 75, MATCHED_JPEG_QUALITY), (20, 35, 55, 75, 90)
_SEARCH_STEPS = 4  # further qualities that are tried, between two of those or beyond them
_WORTHWHILE_SHARE = 0.85  # of the sources' bytes; saving less is not worth a second loss and a new format

Source = str | os.PathLike[str]


def compare(
    source: Source | Sequence[Source],
    model: Model,
    *,
    short_side: int | None = None,
    transform: Transform | None = None,
    samples: int = 100,
    method: Adaptive | None = None,
    device: Device = None,
    progress: bool = True,
) -> ModelComparison:
    """Measure on a sample of a dataset what each quality saves, and how it changes your model's outputs.

    Args:
        source: A folder of images or of shards, a ``.tar`` shard, a ``.parquet`` file, or a list of these.
        model: Any callable on a batch. It returns a tensor, or a tuple or dict that starts with one. If that
            comes straight from a linear layer, it gives the top class, and the layer's input is the features.
        short_side: Reduce the images first, as ``encode`` does. Fidelity is then against the reduced images.
        transform: Turns a uint8 image ``[3, H, W]`` into one input of the model. By default it is a timm
            model's own, or else ``Resize(256)``, ``CenterCrop(224)`` and ImageNet's normalisation.
        samples: How many images to draw.
        method: The coder's settings; by default ``Adaptive(tune="models")``.
        device: Where the model takes its batches; by default where its parameters are.
        progress: Show bars on standard error.

    Returns:
        A ``ModelComparison``. Print it for the table and the command to run, and ``plot`` it for the curves.

    Example:
        >>> os.makedirs("pictures")
        >>> torchfractal.write_image(torch.rand(3, 64, 96), "pictures/1.png")
        >>> model = torch.nn.Sequential(torch.nn.Conv2d(3, 8, 8, 8), torch.nn.ReLU())
        >>> torchfractal.compare("pictures", model).rows[0].codec
        'sources'
    """
    if not callable(model):
        raise TypeError(
            f"model must be callable on a batch, got {model!r}; for a name, use timm.create_model"
        )
    method = Adaptive(tune="models") if method is None else method
    if not isinstance(method, Adaptive):
        raise TypeError(f"method must be an Adaptive, the only coder that has a quality, got {method!r}")
    paths = [Path(one) for one in ([source] if isinstance(source, str | os.PathLike) else source)]
    short_side = None if short_side is None else check_integer("short_side", short_side, 1, 1 << 35)
    where = None if device is None else resolve_device(device, torch.device("cpu"))
    preprocess = transform or transform_for(model)
    with showing(progress):
        sample = sample_of(paths, check_integer("samples", samples, 1, 1 << 20))
        measurer = Measurer(
            sample, short_side, lambda images: response(model, map(preprocess, images), where)
        )
        jpeg = [measurer.jpeg(quality) for quality in _JPEG_QUALITIES]
        ours = {quality: measurer.ours(method, quality) for quality in _QUALITIES}
        if (ours[_QUALITIES[0]].fidelity or 0) >= MOST_DB:
            raise ValueError(
                f"the model's output stays the same even at quality {_QUALITIES[0]}, so it cannot choose a "
                "quality; check its weights and transform, and return its features or its logits"
            )
        matched = _lowest_matching(
            ours, jpeg[-1].fidelity or 0, lambda quality: measurer.ours(method, quality)
        )
        shown = [ours[quality] for quality in sorted(ours) if quality in (*_QUALITIES, matched)]
        rows = [measurer.sources(), *jpeg, *shown]
    # A saving that comes from the short side alone could be had with JPEG too.
    pays = matched is not None and ours[matched].share <= min(_WORTHWHILE_SHARE, jpeg[-1].share)
    command = _command(paths, method, matched, short_side) if pays else None
    return ModelComparison(rows, len(measurer.pictures), matched, command, _notes(measurer, pays))


def _notes(measurer: Measurer, pays: bool) -> list[str]:
    """What was not measured, and what the command would do to annotations."""
    notes = []
    if masks := measurer.masks:
        notes.append(f"Left out {len(masks)} that may be masks, such as {masks[0]}.")
    if masks and pays:
        notes.append("The command would change the values in masks: add --labels GLOB to name them.")
    if measurer.has_reduced and pays:
        notes.append("--short-side does not move boxes or key points: if you have any, scale them to match.")
    return notes


def _lowest_matching(rows: dict[int, Row], fidelity: float, measure: Callable[[int], Row]) -> int | None:
    """The lowest quality that is found to reach a fidelity. The qualities that it tries join the ``rows``."""

    def excess(quality: int) -> float:
        return (rows[quality].fidelity or 0) - fidelity

    def lowest() -> int | None:
        return min((quality for quality in rows if excess(quality) >= 0), default=None)

    for _ in range(_SEARCH_STEPS):
        above = lowest()
        below = max((quality for quality in rows if above is None or quality < above), default=None)
        if above is None or below is None:
            guess = 100 if above is None else 1
        else:
            crossing = below + (above - below) * excess(below) / (excess(below) - excess(above))
            guess = min(math.ceil(crossing), above - 1)
        if guess in rows:
            break
        rows[guess] = measure(guess)
    return lowest()


def _command(sources: list[Path], method: Adaptive, quality: int | None, short_side: int | None) -> str:
    """The shell command that converts the sources with these settings."""
    usual = Adaptive(tune=method.tune)
    flags = [
        "--tune",
        method.tune,
        "--quality",
        str(quality),
        *["--short-side", str(short_side)] * bool(short_side),
    ]
    for name, value in method.settings().items():
        if value != usual.settings()[name]:
            flag = name.replace("_", "-")
            flags += (
                [f"--{'' if value else 'no-'}{flag}"]
                if isinstance(value, bool)
                else [f"--{flag}", str(value)]
            )
    folders = [source.resolve() if source.is_dir() else source.parent.resolve() for source in sources]
    root, commands = os.path.commonpath(folders), []
    for source, folder in zip(sources, folders, strict=True):
        # The outputs lie as the sources do, since train/images and val/images must not share a folder.
        output = ["-o", f"{Path('coded', folder.relative_to(root)).as_posix()}/"]
        is_one_image = source.is_file() and not is_shard(source)  # Its file is written beside it.
        commands.append(["torchfractal", "encode", str(source), *([] if is_one_image else output), *flags])
    return " && ".join(map(shlex.join, commands))
