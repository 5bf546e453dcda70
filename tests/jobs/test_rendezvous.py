"""Ranks as threads, around a real store on 127.0.0.1."""

import threading
from concurrent.futures import ThreadPoolExecutor, wait

import pytest
from torch.distributed import TCPStore

from torchfractal._support.ranks import Rank
from torchfractal.jobs import rendezvous


class Ranks:
    def __init__(self, pool):
        self.store = TCPStore("127.0.0.1", 0, is_master=True, wait_for_workers=False)
        self.pool, self.local = pool, threading.local()

    def start(self, index, command):
        def run():
            self.local.rank = Rank(index, 2, 0, 1)
            return rendezvous.with_all_ranks(command)()

        return self.pool.submit(run)


@pytest.fixture
def ranks(monkeypatch):
    for name, seconds in {"BEAT": 0.01, "POLL": 0.01, "PARTING": 0.05}.items():
        monkeypatch.setattr(rendezvous, f"_{name}_SECONDS", seconds)
    with ThreadPoolExecutor(2) as pool:
        ranks = Ranks(pool)
        monkeypatch.setenv("TORCHELASTIC_USE_AGENT_STORE", "True")
        monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
        monkeypatch.setenv("MASTER_PORT", str(ranks.store.port))
        monkeypatch.setattr(Rank, "from_environment", lambda: ranks.local.rank)
        yield ranks


def broken():
    raise OSError("the disk is full")


@pytest.mark.slow
def test_a_rank_waits_for_a_living_one_beyond_the_limit_on_silence(ranks, monkeypatch):
    monkeypatch.setattr(rendezvous, "_SILENCE_SECONDS", 1.0)
    quick = ranks.start(0, lambda: 0)
    slow = ranks.start(1, lambda: len(wait([quick], timeout=1.5).done))
    assert (quick.result(), slow.result()) == (0, 0)


def test_a_bad_file_fails_every_rank_and_not_the_next_command(ranks):
    for status in (1, 0):
        both = ranks.start(0, lambda: 0), ranks.start(1, lambda status=status: status)
        assert [rank.result() for rank in both] == [status, status]


def test_a_rank_that_raises_waits_too_and_the_others_name_it(ranks):
    first, left_early = ranks.start(0, broken), []
    second = ranks.start(1, lambda: left_early.extend(wait([first], timeout=0.2).done) or 0)
    with pytest.raises(OSError, match="disk"):
        first.result()
    with pytest.raises(RuntimeError, match="rank 0 stopped"):
        second.result()
    assert not left_early


@pytest.mark.parametrize("started", [True, False])
def test_a_dead_rank_is_an_error_and_not_a_hang(ranks, monkeypatch, started):
    def command():
        monkeypatch.setattr(rendezvous, "_SILENCE_SECONDS", 0.05)
        return 0

    if started:
        ranks.store.set("torchfractal/1/1", "7")
    with pytest.raises(RuntimeError, match="rank 1 stopped"):
        ranks.start(0, command).result()


def test_so_is_a_dead_host(ranks):
    def command():
        del ranks.store
        return 0

    with pytest.raises(RuntimeError, match="lost torchrun's host"):
        ranks.start(1, command).result()
