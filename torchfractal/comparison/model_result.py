"""What ``compare`` returns: a table of sizes against a model's outputs, its figure, and the advice."""

from dataclasses import dataclass
from typing import NamedTuple

from torchfractal._support.files import OutputFile, write_file
from torchfractal.comparison.curves import OURS

SOURCES, JPEG = "sources", "JPEG"
MATCHED_JPEG_QUALITY = 90


class Row(NamedTuple):
    """One way to store the sample."""

    codec: str
    quality: int | None
    bytes: float
    share: float
    total: int
    fidelity: float | None
    agreement: float | None
    seconds: float


@dataclass(frozen=True, repr=False)
class ModelComparison:
    """The result of ``compare``. Printing it gives the table and the advice.

    Attributes:
        rows: A named tuple for the sources, and for JPEG and torchfractal at each quality. It has ``codec``,
            ``quality``, the mean ``bytes`` of an image, their ``share`` of the sources', the ``total`` bytes
            to expect for the dataset, the ``fidelity`` of features in dB, the ``agreement`` of the top class
            or None, and the ``seconds`` that loading a random crop takes.
        images: How many images were measured.
        quality: The lowest quality that was found to match the fidelity of JPEG at 90, or None if none does.
        command: The command that converts the dataset at that quality, or None if that would not pay.
        notes: What else to know of this dataset.
    """

    rows: list[Row]
    images: int
    quality: int | None
    command: str | None
    notes: list[str]

    def plot(self, path: OutputFile) -> None:
        """Draw the fidelity against the size, as a PNG file.

        Args:
            path: A path, or a binary file object.
        """
        from torchfractal.comparison.figures import draw_fidelity

        curves = {
            codec: [(row.bytes, row.fidelity) for row in self.rows if row.codec == codec and row.fidelity]
            for codec in (JPEG, OURS)
        }
        found = f"Quality {self.quality}" if self.quality else "No quality"
        title = f"{found} matches JPEG at {MATCHED_JPEG_QUALITY} on {_counted(self.images)}"
        write_file(path, draw_fidelity({title: curves}, source_bytes=self.rows[0].bytes))

    def __repr__(self) -> str:
        header = (
            "",
            "Quality",
            "kB an image",
            "Of the sources",
            "Dataset",
            "Fidelity",
            "Same class",
            "Loading",
        )
        columns = [column for column in zip(header, *map(_cells, self.rows), strict=True) if any(column[1:])]
        widths = [max(map(len, column)) for column in columns]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
            for name, *cells in zip(*columns, strict=True)
        ]
        return "\n".join([*lines, "", f"Measured on {_counted(self.images)}.", *self.notes, *self._advice()])

    def _advice(self) -> list[str]:
        jpeg = f"JPEG at {MATCHED_JPEG_QUALITY}"
        if self.quality is None:
            return [f"Converting would not pay: no quality keeps this model's features as well as {jpeg}."]
        rows = {(row.codec, row.quality): row for row in self.rows}
        ours, theirs = rows[OURS, self.quality], rows[JPEG, MATCHED_JPEG_QUALITY]
        found = (
            f"Quality {self.quality} keeps this model's features as well as {jpeg}, in "
            f"{ours.bytes / theirs.bytes:.0%} of its bytes and {_percent(ours.share)} of the sources'."
        )
        if self.command is None and theirs.share < min(ours.share, 1):
            return [found, f"Converting would not pay, since {jpeg} is smaller."]
        if self.command is None:
            return [
                found,
                "Converting would not pay. Keep the sources, or compare again with a smaller short side.",
            ]
        return [f"{found} To convert:", "", f"  {self.command}"]


def _cells(row: Row) -> tuple[str, ...]:
    return (
        row.codec,
        str(row.quality or ""),
        f"{row.bytes / 1000:.1f}",
        _percent(row.share),
        _in_units(row.total),
        "" if row.fidelity is None else f"{row.fidelity:.1f} dB",
        "" if row.agreement is None else f"{row.agreement:.0%}",
        f"{1000 * row.seconds:.2f} ms",
    )


def _counted(images: int) -> str:
    return f"{images} image{'s' * (images != 1)}"


def _percent(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else f"{share:.2%}"


def _in_units(size: int) -> str:
    power = min(max((len(str(size)) - 1) // 3, 1), 4)
    return f"{size / 1000**power:.1f} {'kMGT'[power - 1]}B"
