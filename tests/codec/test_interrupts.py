"""Ctrl-C cannot stop a kernel, so no kernel may keep the caller waiting for long."""

import signal
import threading
from concurrent.futures import CancelledError

import pytest
import torch

from torchfractal import decode, encode
from torchfractal._support.cancellation import check_cancelled
from torchfractal.codec import decoding
from torchfractal.methods.lossless.format import payload

IMAGE = torch.randint(256, (3, 9, 8), dtype=torch.uint8, generator=torch.Generator().manual_seed(0))
IMAGE = IMAGE.repeat_interleave(5, 1).repeat(1, 1, 5)


def test_exact_pixels_may_be_coded_a_row_at_a_time(monkeypatch):
    data = encode(IMAGE, lossless=True).to_bytes()
    monkeypatch.setattr(payload, "_SAMPLES_PER_CALL", 1)
    assert encode(IMAGE, lossless=True).to_bytes() == data
    assert torch.equal(decode(data), IMAGE)


def test_only_a_large_image_without_tiles_is_drawn_on_another_thread(monkeypatch):
    threads, draw = [], decoding.draw
    monkeypatch.setattr(decoding, "draw", lambda *a: threads.append(threading.current_thread()) or draw(*a))
    expected = decode(code := encode(IMAGE))
    monkeypatch.setattr(decoding, "_LARGE", 0)
    assert torch.equal(decode(code), expected)
    assert [thread is threading.current_thread() for thread in threads] == [True, False]


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals")
def test_an_interrupt_is_answered_while_a_kernel_still_runs(monkeypatch):
    code, answered, stopped = encode(IMAGE), threading.Event(), threading.Event()

    def kernel(*_):
        assert threading.current_thread() is not threading.main_thread()
        while not answered.wait(0.01):
            signal.pthread_kill(threading.main_thread().ident, signal.SIGUSR1)
        with pytest.raises(CancelledError):
            check_cancelled()
        stopped.set()

    def interrupt(*_):
        signal.signal(signal.SIGUSR1, signal.SIG_IGN)
        raise KeyboardInterrupt

    monkeypatch.setattr(decoding, "_LARGE", 0)
    monkeypatch.setattr(decoding, "draw", kernel)
    before = signal.signal(signal.SIGUSR1, interrupt)
    with pytest.raises(KeyboardInterrupt):
        decode(code)
    answered.set()
    assert stopped.wait(60)
    signal.signal(signal.SIGUSR1, before)
