import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing
from functools import partial
from multiprocessing.connection import wait
from pathlib import Path

import numpy as np
import pytest

import torchfractal
from tests.pictures import photo
from torchfractal._support.ranks import Rank
from torchfractal.jobs import report, workers
from torchfractal.jobs.names import DecodedNames
from torchfractal.jobs.tasks import Kind, tasks_in

NAMES = ["a.jpg", "a.png", "sub dir/É.PNG"]
ENCODE = "encode in -o out --effort 1 -j 1"


@pytest.fixture(autouse=True)
def folder(workspace):
    Path("in/sub dir").mkdir(parents=True)
    for seed, name in enumerate([*NAMES, ".hidden.png"]):
        torchfractal.write_image(photo(16, 24, seed=seed), f"in/{name}")
    Path("in/notes.txt").write_text("no image")


def outputs(folder):
    files = (path for path in Path(folder).rglob("*") if path.is_file() and path.suffix != ".jsonl")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def statuses():
    """The status of each image in the report."""
    lines = map(json.loads, Path("out/encode-report.jsonl").read_bytes().splitlines())
    return [line["status"] for line in lines if line["source"] not in (".hidden.png", "notes.txt")]


def test_the_tree_is_mirrored_both_ways(run):
    np.save("in/deep.npy", np.zeros((8, 8, 5), np.uint8))
    assert run("encode in -o in/out --effort 1 -j 2").status == 0
    assert outputs("in/out").keys() == {f"{name}.frac" for name in [*NAMES, "deep.npy"]}
    assert outputs("in/out")["a.png.frac"] == torchfractal.encode("in/a.png", fast()).to_bytes()
    Path("in/out/deep.npy.frac").rename("in/out/deep.frac")
    assert run("decode in/out -o in/back -j 2").status == 0
    assert outputs("in/back").keys() == {"a.jpg.png", "a.png", "sub dir/É.PNG", "deep.npy"}
    assert torchfractal.read_image("in/back/a.png").equal(torchfractal.decode("in/out/a.png.frac"))
    assert "4 done" in run("encode in -o in/back --effort 1 -j 1").out


def fast():
    return torchfractal.methods.Adaptive(effort=1)


def test_decoded_names_never_collide():
    for name in ("a", "a.png", "a.frac", "a.jpg", "a.jpg.png", "a.npy", "b.png", "b.npy"):
        Path(f"in/{name}.frac").touch()
    tasks = tasks_in(Path("in"), Path("out"), DecodedNames())
    names = [name for task in tasks if task.kind is Kind.IMAGE for name in task.outputs]
    assert len(names) == len(set(names)) and {"b.png", "b.npy"} <= set(names)


def test_a_rerun_converts_only_what_changed(run):
    run(ENCODE)
    run(ENCODE)
    assert statuses() == ["skipped"] * 3
    torchfractal.write_image(photo(16, 16), "in/a.jpg")
    Path("out/a.png.frac").write_bytes(b"changed")
    run(ENCODE)
    assert statuses() == ["done", "done", "skipped"]
    Path("out/a.png.frac").unlink()
    run(ENCODE)
    assert statuses() == ["skipped", "done", "skipped"]
    run(f"{ENCODE} --quality 10")
    assert statuses() == ["done"] * 3


def test_a_fitted_quantizer_counts_by_its_contents(run):
    for bits, summary in ((3, "3 done"), (3, "3 skipped"), (4, "3 done")):
        torchfractal.save_model(torchfractal.nn.LinearQuantizer(bits, 3), "q.json")
        assert summary in run("encode in -o out -j 1 --quantizer q.json").out


def test_bad_and_foreign_files_are_reported_and_the_rest_go_on(run):
    Path("in/a.jpg").write_bytes(b"damaged")
    Path("out").mkdir()
    Path("out/a.png.frac").write_bytes(b"foreign")
    for last in ("done", "skipped"):
        status, _, err = run(ENCODE)
        assert status == 1 and "a.jpg" in err and "--force" in err
        assert statuses() == ["failed", "failed", last]
        assert Path("out/a.png.frac").read_bytes() == b"foreign"
    run(f"{ENCODE} --force")
    assert statuses() == ["failed", "done", "skipped"]


def test_a_torn_report_does_not_block_the_rerun(run):
    run(ENCODE)
    report = Path("out/encode-report.jsonl")
    report.write_bytes(report.read_bytes()[:-30])
    assert run(ENCODE).status == 0
    assert statuses() == ["skipped", "skipped", "done"]


def refusing(monkeypatch, action, times):
    """Make an action on a report fail so many times, as it does on Windows while the file is in use."""
    real, refusals = getattr(Path, action), iter(range(times))

    def act(path, *args, **options):
        if path.suffix == ".jsonl" and next(refusals, None) is not None:
            raise PermissionError(13, "Access is denied")
        return real(path, *args, **options)

    monkeypatch.setattr(report, "_PAUSES", (0, 0))
    monkeypatch.setattr(Path, action, act)


@pytest.mark.parametrize("action", ["replace", "read_bytes"])
def test_a_report_that_is_briefly_in_use_is_tried_again(run, monkeypatch, action):
    run(ENCODE)
    refusing(monkeypatch, action, 2)
    assert run(ENCODE).status == 0 and statuses() == ["skipped"] * 3


def test_a_report_that_stays_open_is_added_to(run, monkeypatch):
    with monkeypatch.context() as patch:
        run(ENCODE)
        torn = Path("out/encode-report.jsonl")
        torn.write_bytes(torn.read_bytes()[:-30])
        refusing(patch, "replace", 100)
        assert "1 done, 2 skipped" in run(ENCODE).out
    latest = report.Report(Path("out"), "encode", Rank(0, 1, 0, 1)).latest
    assert [latest[name].status for name in NAMES] == ["skipped", "skipped", "done"]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_replaced_files_keep_their_permissions(run):
    run(ENCODE)
    private = [Path("out/a.png.frac"), Path("out/encode-report.jsonl")]
    for path in private:
        path.chmod(0o600)
    assert "3 done" in run(f"{ENCODE} --quality 10").out
    assert [path.stat().st_mode & 0o777 for path in private] == [0o600, 0o600]


def test_refusals(refused):
    assert "no .frac files" in refused("decode in -o out")
    assert "not a folder" in refused("encode in -o photo.png")
    assert "abacus" in refused("encode in -o out --device abacus")
    assert "positive" in refused("encode in -o out -j 0", status=2)
    Path("in/a.frac").touch()
    assert "scale" in refused("decode in -o out --scale -1")
    Path("empty").mkdir()
    assert "no images" in refused("encode empty -o out")


def in_workers(work, items, count):
    with closing(workers.Workers(work, count)) as pool:
        return list(pool.unordered(items))


def square_or_die(number):
    if number == 2:
        os._exit(1)
    return number**2


def test_a_dying_worker_costs_only_its_own_item():
    assert dict(in_workers(square_or_die, range(5), 2)) == {0: 0, 1: 1, 2: None, 3: 9, 4: 16}


def test_ordered_results_take_only_a_few_items_ahead():
    taken = []
    with closing(workers.Workers(square_or_die, 2)) as pool:
        for number, (item, result) in enumerate(pool.ordered(taken.append(at) or at for at in range(100))):
            assert (item, result) == (number, None if number == 2 else number**2)
            assert len(taken) <= number + 18
    assert len(taken) == 100


def test_more_workers_than_one_call_can_wait_for(monkeypatch):
    def limited(pipes, timeout=None):
        assert len(pipes) <= 2
        return wait(pipes, timeout)

    monkeypatch.setattr(workers, "_PIPES_AT_ONCE", 2)
    monkeypatch.setattr(workers, "wait", limited)
    assert dict(in_workers(square_or_die, range(5), 3)) == {0: 0, 1: 1, 2: None, 3: 9, 4: 16}


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGINT"])
def test_a_stopped_job_leaves_whole_files_and_no_workers(run, name):
    for seed in range(16):
        torchfractal.write_image(photo(32, 32, seed=seed), f"in/{seed}.png")
    command = [sys.executable, "-m", "torchfractal", *ENCODE.split(), "-q", "-j", "2"]
    # A shell starts background jobs with SIGINT ignored, which children inherit.
    heed_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    job = subprocess.Popen(command, stderr=subprocess.PIPE, start_new_session=True, preexec_fn=heed_ctrl_c)
    while job.poll() is None and not any(Path("out").glob("*.frac")):
        time.sleep(0.002)
    (os.kill if name == "SIGKILL" else os.killpg)(job.pid, getattr(signal, name))
    # The workers share this pipe, so it closes only when they have all gone.
    assert job.communicate(timeout=30)[1] == b""
    assert job.returncode == (-signal.SIGKILL if name == "SIGKILL" else 130)
    assert all(torchfractal.load(path).bpp > 0 for path in Path("out").glob("*.frac"))
    assert run(ENCODE).status == 0
    assert len(outputs("out")) == len(statuses()) == 19 and "skipped" in statuses()
    assert not list(Path("out").glob(".*"))


@pytest.mark.slow
def test_two_ranks_equal_one_process_and_survive_a_bad_file(run):
    # The first rank gets only bad files, and would end long before the second.
    Path("in/0.png").write_bytes(b"damaged")
    Path("in/a.png").write_bytes(b"damaged")
    torchfractal.write_image(photo(192, 192), "in/a.jpg")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    command = [sys.executable, *f"{launch} -m torchfractal {ENCODE}".split()]
    ranks = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert ranks.returncode == 1 and len(list(Path("out").glob("encode-report.?.jsonl"))) == 2
    run("encode in -o alone --effort 1 -j 1")
    assert outputs("out") == outputs("alone") and len(outputs("out")) == 2
    run(ENCODE)
    assert statuses() == ["failed", "skipped", "failed", "skipped"]


def test_ranks_share_out_predictions(run, monkeypatch):
    alone, lines = run("predict in --method jacquin").out.splitlines()[:-1], []
    for index in "01":
        for name, value in {"RANK": index, "LOCAL_RANK": index, "WORLD_SIZE": "2"}.items():
            monkeypatch.setenv(name, value)
        *files, total = run("predict in --method jacquin").out.splitlines()
        assert total.startswith(f"Total of rank {index}: {len(files)} image")
        lines += files
    assert sorted(lines) == sorted(alone) and len(lines) == 3
