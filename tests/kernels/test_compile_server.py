"""The process that compiles for another."""

import pickle
import subprocess
import sys

import pytest

from torchfractal.kernels import compile_server

pytestmark = pytest.mark.slow

PROGRAM = """
import os, sys, threading
sys.path[:] = sys.argv[1:]
from torchfractal.kernels import compile_server
compile_server._compile = lambda request: eval(request)
compile_server.serve()
"""


@pytest.fixture
def server():
    """A server that evaluates each request where it would compile a kernel."""
    command = [sys.executable, "-c", PROGRAM, *sys.path]
    with subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert compile_server.GREETING in process.stdout
            yield process
        finally:
            process.kill()


def ask(server, expression):
    compile_server.send(server.stdin, pickle.dumps(expression))


def test_what_is_imported_while_compiling_finds_the_null_device_on_standard_input(server):
    ask(server, "b'%d' % os.path.samestat(os.fstat(0), os.stat(os.devnull))")
    assert compile_server.receive(server.stdout) == b"1"
    ask(server, "b'read: ' + sys.stdin.buffer.read()")
    assert compile_server.receive(server.stdout) == b"read: "


def test_a_server_ends_in_the_middle_of_a_kernel_when_its_asker_goes(server):
    ask(server, "threading.Event().wait()")
    server.stdin.close()
    assert server.wait(60) == 0
