"""Record each kernel's signature, and the tasks that need it: ``python -m experiments.signatures``.

Run it after adding a kernel or changing one's arguments. If no use below calls the kernel, add one.
"""

import inspect
import json
import multiprocessing
import sys
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from numba import types
from numba.extending import is_jitted
from PIL import Image
from torch import Tensor

from experiments.fuzz import GOLDEN
from torchfractal import decode, encode, methods
from torchfractal.kernels import signatures
from torchfractal.ops.dispatch import without_kernels


def _photograph() -> Tensor:
    return decode(GOLDEN / "v2/adaptive-large-filter.frac")


def decoding() -> None:
    decode(GOLDEN / "v2/adaptive.frac")
    _photograph()


def loading() -> None:
    file = GOLDEN / "v4/static-models.frac"
    decode(file)
    decode(file, crop=(8, 8, 16, 16), size=(12, 12))
    decode(GOLDEN / "v4/static-bands.frac", crop=(100, 8, 8, 8))


def encoding() -> None:
    decode(encode(_photograph()).to_bytes())


def converting() -> None:
    encode(decode(GOLDEN / "v4/static-models.frac"), tune="models")


def exact_coding() -> None:
    pixels = torch.arange(3 * 32 * 32).square().remainder(251).to(torch.uint8).view(3, 32, 32)
    decode(encode(pixels, lossless=True).to_bytes())


def loading_masks() -> None:
    decode(GOLDEN / "v4/runs-mask.frac")


def other_uses() -> None:
    image = _photograph()
    decode(encode(image, tune="models"), size=(12, 12), dtype=torch.float32)
    with without_kernels():
        decode(GOLDEN / "v4/static-models.frac")
    Image.open(GOLDEN / "v4/static-models.frac").load()
    decode(encode(image, bpp=1), crop=(8, 8, 16, 16), size=(12, 12))
    decode(encode(image[:, :32, :32], methods.BY_NAME["texture"]()))


# A task's kernels are compiled together, as soon as a call needs one of them.
TASKS = {
    "load": loading,
    "decode": decoding,
    "encode": encoding,
    "convert": converting,
    "exact": exact_coding,
    "masks": loading_masks,
}


def called_by(*uses: Callable[[], None]) -> dict[str, list[Any]]:
    """The arguments of each kernel that this process has called, after these uses."""
    for use in uses:
        use()
    kernels = {kernel for _, kernel in _globals() if is_jitted(kernel) and kernel.signatures}
    return {signatures.name_of(kernel.py_func): _arguments(kernel) for kernel in kernels}


def _arguments(kernel: Any) -> list[Any]:
    written = [_written(kind) for kind in kernel.signatures[0]]
    if [signatures.parse(written)] != kernel.signatures:
        raise TypeError(
            f"{kernel.__name__} must have one signature, of contiguous arrays: {kernel.signatures}"
        )
    return written


def _written(kind: Any) -> Any:
    if isinstance(kind, types.BaseNamedTuple):
        return {signatures.name_of(kind.instance_class): [_written(field) for field in kind]}
    if isinstance(kind, types.BaseTuple):
        return [_written(field) for field in kind]
    if isinstance(kind, types.Array):
        return f"{'' if kind.mutable else 'const '}{_written(kind.dtype)}[{','.join(':' * kind.ndim)}]"
    if isinstance(kind, types.Record):
        dtypes = [(name, value) for name, value in _globals() if isinstance(value, np.dtype) and value.names]
        if not (names := [name for name, dtype in dtypes if numba.from_dtype(dtype) == kind]):
            raise TypeError(f"a record's dtype must be a global of some module, got {kind}")
        return min(names, key=lambda name: (not _is_assigned(name), name))
    return str(kind)


def _is_assigned(name: str) -> bool:
    """Whether this is the module that defines it, and not one that imports it."""
    module, _, attribute = name.partition(":")
    return f"\n{attribute} = " in inspect.getsource(sys.modules[module])


def _globals() -> list[tuple[str, Any]]:
    modules = [module for name, module in sys.modules.items() if name.startswith("torchfractal.")]
    return [
        (f"{module.__name__}:{name}", value) for module in modules for name, value in vars(module).items()
    ]


def _in_a_new_process(use: Callable[[], None]) -> dict[str, list[Any]]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(called_by, use).result()


def main() -> None:
    needs = {task: _in_a_new_process(use) for task, use in TASKS.items()}
    lines = []
    for name, arguments in sorted(called_by(*TASKS.values(), other_uses).items()):
        entry = {"tasks": [task for task in TASKS if name in needs[task]], "arguments": arguments}
        lines.append(f"{json.dumps(name)}: {json.dumps(entry)}")
    signatures.PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
    print(f"Recorded {len(lines)} kernels in {signatures.PATH}")


if __name__ == "__main__":
    main()
