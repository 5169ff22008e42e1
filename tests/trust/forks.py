"""Processes of the product that start in milliseconds, as forks of one that has its imports done.

The forking process is `python -m tests.trust.launcher SOCKET`. It reaps nothing until it ends, so
a signal can never reach a stranger under a reused id. When its input closes, as it does however
the tests end, it kills everything that it started.
"""

import json
import os
import select
import signal
import socket
import sys
import traceback
from contextlib import suppress

_MESSAGE_BYTES = 1 << 20


class Fork:
    """As much of `subprocess.Popen` as a worker needs, with pipes for input and output."""

    def __init__(self, address, arguments, environment, log):
        (own_input, feed), (replies, own_output) = os.pipe(), os.pipe()
        # The fork holds the other end of this socket for as long as it lives.
        self._life = socket.socket(socket.AF_UNIX)
        self._life.connect(address)
        request = json.dumps([arguments, environment]).encode() + b"\n"
        socket.send_fds(self._life, [b"."], [own_input, own_output, log])
        self._life.sendall(request)
        os.close(own_input)
        os.close(own_output)
        self.stdin, self.stdout = os.fdopen(feed, "w"), os.fdopen(replies)
        self.pid = int(self._life.recv(32))
        self._has_ended = False

    def poll(self, seconds=0):
        """None while it runs. Exit codes are not passed on."""
        if not self._has_ended:
            watch = select.poll()
            watch.register(self._life, select.POLLIN)
            self._has_ended = bool(watch.poll(1000 * seconds))
        return 0 if self._has_ended else None

    def send_signal(self, number):
        with suppress(ProcessLookupError):
            os.kill(self.pid, number)

    def kill(self):
        self.send_signal(signal.SIGKILL)
        assert self.poll(60) is not None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._life.close()
        self.stdout.close()
        self.stdin.close()


def serve_forks(address, run):
    """Calls `run(arguments)` in a new process for each `Fork`, until standard input closes."""
    started = []
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(address)
        listener.listen()
        print("listening", flush=True)
        try:
            while listener in select.select([listener, 0], [], [])[0]:
                # Whoever asks may be killed half way through asking.
                with listener.accept()[0] as life, suppress(OSError, ValueError):
                    _fork(listener, life, run, started)
        finally:
            for pid in started:
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


def _fork(listener, life, run, started):
    _, streams, _, _ = socket.recv_fds(life, 1, 3)
    try:
        with life.makefile("rb") as request:
            arguments, environment = json.loads(request.readline(_MESSAGE_BYTES))
        if (pid := os.fork()) == 0:
            listener.close()
            _become(streams, environment, lambda: run(arguments))
        started.append(pid)
        life.sendall(str(pid).encode())
    finally:
        for stream in streams:
            os.close(stream)


def _become(streams, environment, run):
    try:
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
            os.close(stream)
        os.environ.clear()
        os.environ.update(environment)
        run()
    except Exception:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(0)
