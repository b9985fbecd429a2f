"""How a program ends when it fails or is stopped: one message, an exit status, and no hang."""

import os
import signal
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

from mpi4py import MPI

from fbcontrol.errors import InputError, RunError

_PATIENCE = 5.0
"""Seconds that a failed rank waits for the others to fail too, before it aborts them."""

_STOPS = (signal.SIGINT, signal.SIGTERM)


@contextmanager
def exit_on_failure(comm: MPI.Comm) -> Iterator[None]:
    """Exit with 2 on bad input and with 1 on any other failure, on all ranks."""
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)  # As for `| head`; PETSc would report a crash.
    if _is_process_one() and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _interrupt)
    failed = comm.Dup()  # The other ranks may be stuck in a collective call on `comm`.
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        status = 2 if isinstance(error, InputError) else 1
        together = _all_arrive(failed)
        if comm.rank == 0 or not together:
            print(_message(error), file=sys.stderr, flush=True)
        if not together:
            time.sleep(0.2)  # Lets the launcher pass the message on.
            comm.Abort(status)
        raise SystemExit(status) from None
    finally:
        failed.Free()


@contextmanager
def deferred_signals(comm: MPI.Comm) -> Iterator[Callable[[], None]]:
    """Hold back SIGINT and SIGTERM until a point where all ranks can stop together.

    Yields:
        A collective function that raises KeyboardInterrupt if any rank has had a signal.
        A second signal ends the process at once.
    """
    received: set[int] = set()

    def note(number: int, _frame: object) -> None:
        if number in received:
            os._exit(128 + number)
        received.add(number)
        if not _is_process_one():
            signal.signal(number, signal.SIG_DFL)  # It also acts in the middle of a long solve.

    def stop_if_asked() -> None:
        if number := comm.allreduce(max(received, default=0), MPI.MAX):
            _interrupt(number)
        for number in _STOPS:  # A script that starts gmsh in a callback resets the handlers.
            signal.signal(number, note)

    previous = {number: signal.signal(number, note) for number in _STOPS}
    try:
        yield stop_if_asked
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _is_process_one() -> bool:
    """Whether this is the first process of a container, which only handled signals reach."""
    return os.getpid() == 1


def _interrupt(number: int, _frame: object = None) -> NoReturn:
    raise KeyboardInterrupt(f"stopped by {signal.Signals(number).name}.")


def _all_arrive(comm: MPI.Comm) -> bool:
    barrier = comm.Ibarrier()
    deadline = time.monotonic() + _PATIENCE
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _message(error: BaseException) -> str:
    match error:
        case InputError() | RunError():
            text = f"error: {error}"
        case KeyboardInterrupt():
            text = str(error) or "stopped."
        case MemoryError():
            text = "error: out of memory. Take a coarser mesh, or a smaller --memory."
        case _:
            return "".join(traceback.format_exception(error)).rstrip()
    return " ".join([text, *getattr(error, "__notes__", [])])
