"""Two real ranks on 127.0.0.1. Run as a script, this file is one of them."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from PIL import Image
from torch.utils.data import DataLoader, DistributedSampler

import torchfractal
from tests.pictures import photo
from torchfractal import methods, nn
from torchfractal.cli import main
from torchfractal.fitting import predictor, quantizer


def torchrun(folder, *arguments):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port}"
    loopback = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}
    # -m, because a script's own folder would come first on the path.
    paths = os.pathsep.join([str(Path(__file__).parent), *sys.path])
    environment = os.environ | loopback | {"OMP_NUM_THREADS": "1", "PYTHONPATH": paths}
    command = [sys.executable, *launch.split(), "-m", *arguments]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    return done


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "photos").mkdir()
    for seed in range(6):
        pixels = photo(32, 32, seed=seed).permute(1, 2, 0).numpy()
        Image.fromarray(pixels).save(tmp_path / "photos" / f"{seed}.png")
    (tmp_path / "photos" / "broken.png").write_bytes(b"not an image")
    return tmp_path


@pytest.mark.slow
def test_the_command_saves_the_model_of_one_process(folder):
    command = ["fit", "quantizer", str(folder / "photos"), "--epochs", "1", "-o"]
    done = torchrun(folder, "torchfractal", *command, "two.json")
    assert main([*command, str(folder / "one.json")]) == 0
    assert (folder / "two.json").read_bytes() == (folder / "one.json").read_bytes()
    assert done.stdout.count("Wrote") == 1
    assert done.stderr.count("skipped an image") == 1


@pytest.mark.slow
def test_ranks_divide_the_work_agree_and_fail_together(folder):
    torchrun(folder, Path(__file__).stem)
    assert sorted(path.name for path in folder.glob("passed*")) == ["passed0", "passed1"]


def fits(source):
    """Both fits' results, and how many searches of each kind this process made."""
    calls = {"observation": 0, "_loss": 0, "encode": 0}

    def count(patch, module, name):
        real = getattr(module, name)

        def counted(*args, **options):
            calls[name] += 1
            return real(*args, **options)

        patch.setattr(module, name, counted)

    method = methods.Jacquin(quantizer=nn.RotatedQuantizer(3, 3))
    with pytest.MonkeyPatch.context() as patch:
        for module, name in ((predictor, "observation"), (quantizer, "_loss"), (quantizer, "encode")):
            count(patch, module, name)
        line = torchfractal.fit_predictor(source, method)
        lattice = torchfractal.fit_quantizer(source, method, epochs=1)
    values = [value.tolist() for fit in (line, lattice) for value in fit.model.state_dict().values()]
    return (values, line.mean_deviation, lattice.psnr_after, lattice.usage), list(calls.values())


def one_rank():
    paths = sorted(Path("photos").glob("?.png"))
    loader = DataLoader(paths, batch_size=None)
    alone = [fits(source) for source in ("photos", loader)]
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    # One image is held out, so one rank has none to score.
    for source, (expected, all_calls) in zip(("photos", loader), alone, strict=True):
        results, calls = fits(source)
        assert results == expected
        assert 0 < calls[1] < all_calls[1]
        together = torch.tensor(calls)
        dist.all_reduce(together)
        assert together.tolist() == all_calls
    for source, message in (
        (paths[:3], "too few images"),
        (paths[:1] if rank else paths, "at least 3"),
        (paths[rank:], "split the images differently"),
        (DataLoader(paths, sampler=DistributedSampler(paths)), "DistributedSampler"),
    ):
        with pytest.raises(ValueError, match=message):
            torchfractal.fit_predictor(source, "jacquin")
    dist.destroy_process_group()
    Path(f"passed{rank}").touch()


if __name__ == "__main__":
    one_rank()
