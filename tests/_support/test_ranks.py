import pytest

from torchfractal._support.ranks import Rank

NAMES = ("RANK", "WORLD_SIZE", "LOCAL_RANK", "LOCAL_WORLD_SIZE")


def rank_with(monkeypatch, *values):
    for name, value in zip(NAMES, values, strict=True):
        monkeypatch.setenv(name, value)
    return Rank.from_environment()


def test_a_lone_process_keeps_its_device(monkeypatch):
    rank = rank_with(monkeypatch, "", "", "", "")
    assert rank == Rank(0, 1, 0, 1)
    assert rank.device("cuda") == "cuda"


def test_cuda_follows_the_local_rank(monkeypatch):
    rank = rank_with(monkeypatch, "5", "8", "1", "4")
    assert rank == Rank(5, 8, 1, 4)
    assert [rank.device(name) for name in ("cuda", "cuda:0", None)] == ["cuda:1", "cuda:0", None]


@pytest.mark.parametrize("values", [("2", "2", "0", "1"), ("x", "2", "0", "1"), ("0", "2", "-1", "1")])
def test_nonsense_is_refused(monkeypatch, values):
    with pytest.raises(ValueError, match=r"RANK.*torchrun"):
        rank_with(monkeypatch, *values)
