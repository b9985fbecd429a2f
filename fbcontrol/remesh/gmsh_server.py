"""The program that answers each `Outline` with a `Filling`, or with the cause of a failure.

Both are pickled, and pass through the socket that is its standard input.
"""

import os
import pickle
import socket
from queue import SimpleQueue
from threading import Thread

from fbcontrol.remesh.gmsh_model import Filling, Outline, generate


def serve(parent: socket.socket) -> None:
    """Answer until the parent is gone."""
    outlines: SimpleQueue[Outline] = SimpleQueue()
    Thread(target=_listen, args=(parent, outlines), daemon=True).start()
    while True:
        parent.sendall(pickle.dumps(_answer(outlines.get())))


def _listen(parent: socket.socket, outlines: SimpleQueue[Outline]) -> None:
    """Take in outlines, and end the process when the socket closes, even while gmsh is at work."""
    try:
        with parent.makefile("rb") as stream:
            while True:
                outlines.put(pickle.load(stream))
    finally:
        os._exit(0)


def _answer(outline: Outline) -> Filling | str:
    try:
        return generate(outline)
    except (ImportError, OSError) as error:
        return f"gmsh cannot be loaded ({error}); see docs/install.md"
    except Exception as error:  # gmsh raises the base class itself.
        return f"gmsh failed: {error}"


if __name__ == "__main__":
    serve(socket.socket(fileno=0))
