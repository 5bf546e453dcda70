"""Starting a ``compile_server``, and talking to it.

It is a plain subprocess. ``multiprocessing`` would refuse to start one from a ``DataLoader`` worker, and
would run a script that has no main guard again.
"""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import IO, cast

from torchfractal.kernels import compile_server, processors
from torchfractal.kernels.compile_server import Request

_PROGRAM = f"import sys; sys.path[:] = sys.argv[1:]; from {compile_server.__name__} import serve; serve()"
_VARIABLES = {"NUMBA_DISABLE_JIT": "0", "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

_started: set["CompileProcess"] = set()
_starting = threading.RLock()


class CompileProcess:
    """A server that compiles for ``processor``. ``OSError`` or ``EOFError`` means that it is of no use."""

    def __init__(self, processor: str) -> None:
        # In a frozen or embedding program, the executable is that program.
        if getattr(sys, "frozen", False) or not Path(sys.executable or "").name.lower().startswith("python"):
            raise OSError("there is no Python interpreter to start")
        paths = [*map(str, sys.path), str(Path(__file__).parents[2])]
        with _starting:
            self._process = subprocess.Popen(
                [sys.executable, *["-O"] * sys.flags.optimize, "-c", _PROGRAM, *paths],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | _VARIABLES | processors.variables(processor),
                # These two keep a terminal's Ctrl-C from it, on POSIX and on Windows.
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )
            self._requests = cast(IO[bytes], self._process.stdin)
            self._answers = cast(IO[bytes], self._process.stdout)
            _started.add(self)
        self._has_greeted = False

    def compile(self, request: Request) -> bytes | None:
        """The kernel's code, or None if the server could not make it."""
        self._has_greeted = self._has_greeted or compile_server.GREETING in self._answers
        # Writing to a server that has ended would end a program that does not ignore SIGPIPE.
        if not self._has_greeted or self._process.poll() is not None:
            raise EOFError
        compile_server.send(self._requests, pickle.dumps(request))
        return compile_server.receive(self._answers) or None

    def kill(self) -> None:
        """Stop the server without waiting for it. Any thread may, and a pending ``compile`` then raises."""
        with suppress(OSError):
            self._process.kill()

    def close(self) -> None:
        """End the server and free its pipes. On Windows, closing one would wait for a pending ``compile``."""
        self.kill()  # A server that is stuck would not notice its pipe close.
        with _starting:
            self._close_pipes()
            _started.discard(self)
        self._process.wait()

    def _close_pipes(self) -> None:
        for pipe in (self._requests, self._answers):
            with suppress(OSError):
                pipe.close()


def _after_fork() -> None:
    """A server ends when its pipe closes, so a forked child must not keep that open."""
    for process in _started:
        process._close_pipes()
    _starting.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_starting.acquire, after_in_parent=_starting.release, after_in_child=_after_fork
    )
