"""What a type checker makes of a user's program."""

from pathlib import Path

import pytest
from mypy import api

PROGRAM = """
from pathlib import Path
import torch, torchfractal

code = torchfractal.encode(Path("a.png"))
reveal_type(code)
reveal_type(torchfractal.encode([torch.zeros(4, 4)]))
reveal_type(torchfractal.decode([code]))
torchfractal.encode(torch.zeros(4, 4)).safe("a.frac")
torchfractal.encode(3)
"""


@pytest.mark.slow
def test_entry_points_are_typed(monkeypatch, tmp_path):
    monkeypatch.chdir(Path(__file__).parent.parent)
    (program := tmp_path / "program.py").write_text(PROGRAM)
    report, _, _ = api.run([str(program)])
    assert 'Revealed type is "torchfractal.codec.code.FractalCode"' in report
    assert "list[torchfractal.codec.code.FractalCode]" in report
    assert "list[torch._tensor.Tensor]" in report
    assert 'has no attribute "safe"' in report
    assert 'No overload variant of "encode" matches argument type "int"' in report
