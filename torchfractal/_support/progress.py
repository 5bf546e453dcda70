"""Progress bars that stay silent unless the caller asked for them."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

# Work that ends sooner than this many seconds shows no bar.
_DELAY = 1.0

_shown = ContextVar("torchfractal_progress", default=False)
_UNCHANGED = nullcontext()


def showing(enabled: bool) -> AbstractContextManager[None]:
    """Turn the bars of ``track`` on or off for the duration of a call."""
    return _UNCHANGED if enabled == _shown.get() else _showing(enabled)


@contextmanager
def _showing(enabled: bool) -> Iterator[None]:
    token = _shown.set(enabled)
    try:
        yield
    finally:
        _shown.reset(token)


def track(steps: Iterable[T], label: str, total: int | None = None) -> Iterable[T]:
    """Iterate over ``steps``, with a bar on standard error inside ``showing(True)``."""
    return tqdm(steps, label, total, leave=False, delay=_DELAY) if _shown.get() else steps
