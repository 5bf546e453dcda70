import re
from contextlib import nullcontext

from experiments.benchmarks import folders
from tests.pictures import photo
from torchfractal import write_image
from torchfractal.cli import main


def test_the_benchmark_runs_to_its_last_line(tmp_path, monkeypatch, capsys):
    (tmp_path / "kodak").mkdir()
    write_image(photo(16, 16), tmp_path / "kodak/a.png")
    statuses = []
    # The commands run in this process, which saves importing torch five times.
    monkeypatch.setenv("OMP_WAIT_POLICY", "PASSIVE")
    monkeypatch.setattr(folders.subprocess, "run", lambda command, **_: statuses.append(main(command[3:])))
    monkeypatch.setattr(folders, "busy_process", nullcontext)
    folders.main([str(tmp_path), "--images", "2"])
    assert statuses == [0] * 5
    assert re.findall(r"\d× the (\w+)", capsys.readouterr().out) == ["speed", "time", "time"]
