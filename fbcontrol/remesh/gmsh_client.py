"""A private gmsh, in a process that is started at the first remesh and ends with this one.

In this process, gmsh would share its options, views and numbering with the user's own models,
and would reset the signal handlers each time that it starts or stops.
"""

import atexit
import os
import pickle
import socket
import subprocess
from contextlib import suppress
from threading import Lock

from fbcontrol.errors import RunError
from fbcontrol.files import programs
from fbcontrol.remesh.gmsh_model import Filling, Outline


class _Server:
    """A running `gmsh_server`. In a session of its own, it gets no signal meant for our group."""

    def __init__(self) -> None:
        self.socket, theirs = socket.socketpair()
        with theirs:
            for end in (self.socket, theirs):
                end.setblocking(True)
            self._process = subprocess.Popen(
                programs.command("fbcontrol.remesh.gmsh_server"),
                env=programs.environment(),
                stdin=theirs.fileno(),
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                start_new_session=True,
            )

    def ask(self, outline: Outline) -> Filling | str:
        # Unlike a pipe, a socket can be written to without the risk of a SIGPIPE.
        self.socket.sendall(pickle.dumps(outline), socket.MSG_NOSIGNAL)
        with self.socket.makefile("rb") as stream:
            return pickle.load(stream)

    def stop(self) -> None:
        self.socket.close()
        self._process.kill()
        self._process.wait()


class _Client:
    """Keeps one server, and replaces it once it has died or a question to it was interrupted."""

    def __init__(self) -> None:
        self._server: _Server | None = None
        self._lock = Lock()
        atexit.register(self._stop)
        os.register_at_fork(after_in_child=self._disown)

    def generate(self, outline: Outline) -> Filling:
        """Mesh the parts of an outline.

        Raises:
            RunError: If gmsh cannot be started, reports an error or crashes.
        """
        with self._lock:
            # A scheduler's signal reaches every process of a job, so one death is no crash yet.
            answer = self._ask(outline) or self._ask(outline) or "gmsh crashed or ran out of memory"
        if isinstance(answer, str):
            raise RunError(answer)
        return answer

    def _ask(self, outline: Outline) -> Filling | str | None:
        """The server's answer, or None if it died."""
        try:
            self._server = self._server or _Server()
        except OSError as error:
            return f"gmsh cannot be started ({error})"
        answer = None
        try:
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                answer = self._server.ask(outline)
        finally:
            if answer is None:
                self._stop()
        return answer

    def _stop(self) -> None:
        server, self._server = self._server, None
        if server:
            server.stop()

    def _disown(self) -> None:
        """Leave the server to the process that this one was forked from."""
        if self._server:
            self._server.socket.close()
        self._server, self._lock = None, Lock()


generate = _Client().generate
