"""``signatures.json`` is up to date. If not, run ``python -m experiments.signatures``."""

import re
from pathlib import Path

import pytest

import torchfractal
from experiments.signatures import TASKS, called_by, other_uses
from torchfractal import decode, encode, methods
from torchfractal.kernels import signatures
from torchfractal.kernels.cache import _ingredients


def test_every_kernel_is_recorded():
    root = Path(torchfractal.__file__).parent
    defined = [
        f"{'.'.join(path.relative_to(root.parent).with_suffix('').parts)}:{name}"
        for path in root.rglob("*.py")
        for name in re.findall(r"^@kernel\ndef (\w+)", path.read_text("utf-8"), re.M)
    ]
    assert sorted(defined) == signatures.names()


@pytest.mark.slow
def test_every_kernel_has_only_its_recorded_signature_and_a_lasting_name(rgb):
    for image in (rgb, rgb[:1, :3, :1], rgb.permute(0, 2, 1) / 255):
        for method in (methods.Adaptive(), methods.Adaptive(residual=False), "texture"):
            decode([encode(image, method)] * 2, 0.5)
    assert sorted(called_by(*TASKS.values(), other_uses)) == signatures.names()
    for kernel, signature in map(signatures.find, signatures.names()):
        assert kernel.signatures == [signature]
        assert b" at 0x" not in b"".join(_ingredients(kernel.py_func, set()))


@pytest.mark.slow
def test_a_server_needs_no_torch_for_any_kernel(small):
    program = """
import sys
from torchfractal.kernels import compile_server, loading, signatures
for name in signatures.names():
    compile_server.import_alone(name.partition(":")[0]), signatures.find(name)
print("torch" in sys.modules, loading.misses)
"""
    assert small.run(program) == "False []"


def test_a_call_brings_only_what_its_task_will_need():
    def needed_with(kernel):
        return signatures.needed_with(next(name for name in signatures.names() if name.endswith(kernel)))

    assert needed_with(":code_tree") == signatures.names("decode")
    assert set(needed_with(":read_tree")) <= set(signatures.names("load"))
    assert not any(
        name.endswith((":code_tree", ":_restore", ":_rd_costs")) for name in signatures.names("load")
    )
    assert needed_with(":to_symbols") == signatures.names("encode")
    assert needed_with(":_choose_shapes") == signatures.names("convert")
    assert set(needed_with(":_rd_costs")) == set(signatures.names("encode")) & set(
        signatures.names("convert")
    )
    assert needed_with(":code_runs") == signatures.names("masks")
    assert needed_with(":code_pixels") == signatures.names("exact")
    assert needed_with(":_contract") == needed_with(":_tally") == signatures.needed_with("new:kernel") == []
