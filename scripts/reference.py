"""Write ``docs/reference.md`` from the docstrings: ``python -m scripts.reference``."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import torchfractal
from torchfractal.comparison.model_result import ModelComparison
from torchfractal.fitting import PredictorFit, QuantizerFit
from torchfractal.fitting.usage import QuantizerUsage

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"

# The other members, such as the steps that the codec calls on a method, are not for users.
MEMBERS = {
    "FractalCode": "from_bytes to_bytes save shape dtype bpp method icc_profile labels nodata version",
    "Method": "settings",
    "FractalCodec": "forward method quality",
    "PSNRPredictor": "forward fit inverse",
    "MeanScaleQuantizer": "forward indices levels",
    "LinearQuantizer": "forward indices levels",
    "RotatedQuantizer": "forward indices levels angle",
    "PredictorFit": "mean_deviation within_half_db plot",
    "QuantizerFit": "plot",
    "ModelComparison": "plot",
}
NOT_CONSTRUCTED = {
    "FractalCode",
    "FormatError",
    "Method",
    "ModelComparison",
    "PredictorFit",
    "QuantizerFit",
    "QuantizerUsage",
}

_INTRODUCTION = """# Reference

Every public name, with its arguments and results. These keep working in later releases; everything else
in the package may change. The [API guide](api.md) says how they fit together.
The examples need `import os, torch, torchfractal`.
`python -m scripts.reference` makes this page from the docstrings.
"""
_SECTION = re.compile(r"^(Args|Attributes|Returns|Example):\n((?:    .*\n|\n(?=    ))+)", re.M)
_TITLES = {"Args": "Argument", "Attributes": "Field"}
_WIDTH = 100


def public_names(name: str = "torchfractal", thing: Any = torchfractal) -> Iterator[tuple[str, Any]]:
    """Each function, class and member, by its full name."""
    if isinstance(thing, ModuleType):
        members = [(member, getattr(thing, member)) for member in thing.__all__]
        members.sort(key=lambda pair: (isinstance(pair[1], ModuleType), pair[0].lower()))
    else:
        yield name, thing
        listed = MEMBERS.get(thing.__name__, "") if inspect.isclass(thing) else ""
        members = [(member, getattr(thing, member)) for member in listed.split()]
    for member, value in members:
        yield from public_names(f"{name}.{member}", value)


def signature(thing: Any) -> str:
    """Without annotations, and empty for what users do not call."""
    if isinstance(thing, property) or thing.__name__ in NOT_CONSTRUCTED:
        return ""
    parameters = inspect.signature(thing).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def entries() -> dict[str, Any]:
    """The public names, the codec of the extra ``zarr``, and the classes that only come as results."""
    named = dict(public_names()) | dict(public_names("torchfractal.zarr", import_module("torchfractal.zarr")))
    for kind in ModelComparison, PredictorFit, QuantizerFit, QuantizerUsage:
        named |= public_names(f"results.{kind.__name__}", kind)
    return named


def page() -> str:
    named, contents, bodies = entries(), dict[str, list[str]](), []
    first_names: dict[Any, str] = {}
    for name, thing in named.items():
        parent, _, last = name.rpartition(".")
        title = name.removeprefix("torchfractal.").removeprefix("results.")
        if parent not in named:
            contents.setdefault(parent, []).append(_link(last, title))
        first = first_names.setdefault(thing, title)
        body = _body(last, thing) if first == title else f"The same as {_link(first, first)}.\n"
        bodies.append(f"{'###' if parent in named else '##'} `{title}`\n\n{body}")
    rows = "".join(f"| {module} | {', '.join(links)} |\n" for module, links in contents.items())
    return "\n".join([_INTRODUCTION, f"| In | Names |\n|---|---|\n{rows}", *bodies])


def _link(text: str, title: str) -> str:
    return f"[`{text}`](#{title.replace('.', '').lower()})"


def _body(name: str, thing: Any) -> str:
    text = _SECTION.sub(_section, (inspect.getdoc(thing) or "").replace("``", "`") + "\n")
    if arguments := re.sub(r"^\(self(, )?", "(", signature(thing)):
        return f"```text\n{textwrap.fill(name + arguments, _WIDTH, subsequent_indent='    ')}\n```\n\n{text}"
    return text


def _section(found: re.Match[str]) -> str:
    title, text = found[1], textwrap.dedent(found[2])
    if title == "Example":
        return f"```pycon\n{text}```\n"
    if title == "Returns":
        return f"**Returns:** {text}"
    rows = (" ".join(row.split()).partition(": ") for row in re.split(r"\n(?=\S)", text.strip()))
    cells = ((names.replace(", ", "`, `"), meaning.replace("|", r"\|")) for names, _, meaning in rows)
    return f"| {_TITLES[title]} | Meaning |\n|---|---|\n" + "".join(f"| `{a}` | {b} |\n" for a, b in cells)


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
