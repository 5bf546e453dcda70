"""The report that each release wrote for ``JOB``, or 4.0 for ``FOURTH_JOB``. Never remake these files."""

import json
import shutil
from pathlib import Path

import pytest

import torchfractal
from tests.golden.make import FOLDERS
from tests.golden.objects import FOURTH_JOB, JOB, job_sources
from torchfractal._support.ranks import Rank
from torchfractal.cli import main
from torchfractal.jobs.report import Report

NAME = "encode-report.jsonl"
every_release = pytest.mark.parametrize("release", [1, 2, 3, 4])


def lines_in(folder):
    return {line["source"]: line for line in map(json.loads, (folder / NAME).read_bytes().splitlines())}


@every_release
def test_every_field_of_every_line_is_read(release):
    records = Report(FOLDERS[release], "encode", Rank(0, 1, 0, 1)).latest
    assert records.keys() == lines_in(FOLDERS[release]).keys()
    for source, line in lines_in(FOLDERS[release]).items():
        assert line.items() <= json.loads(json.dumps(vars(records[source]), default=list)).items()


@every_release
def test_a_job_still_knows_its_outputs_from_the_report(release, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OMP_WAIT_POLICY", "PASSIVE")  # or ``main`` would set it for later tests
    job_sources(fourth=release == 4)
    Path("out/cats").mkdir(parents=True)
    shutil.copyfile(FOLDERS[release] / NAME, f"out/{NAME}")
    before = {source: line for source, line in lines_in(Path("out")).items() if line["output"]}
    for line in before.values():
        Path("out", line["output"]).write_text("outdated")  # A job replaces only what its report lists.

    main((FOURTH_JOB if release == 4 else JOB).split())
    after = lines_in(Path("out"))
    for source, line in before.items():
        assert (after[source]["status"], after[source]["output"]) == (line["status"], line["output"])
        assert after[source]["revision"] > line["revision"]
    assert torchfractal.load("out/cats/a.png.frac").shape[0] == 3
