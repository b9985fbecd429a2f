"""What all readers check about a file, how writers replace one, and how their errors name it."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fbcontrol.errors import InputError, RunError

type PathLike = str | os.PathLike[str]


@contextmanager
def reading(path: PathLike, max_megabytes: int) -> Iterator[Path]:
    """Give the path of a plain file of fair size, and put it in front of the block's errors."""
    try:
        status = Path(path).stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("this is not a plain file.")
        if status.st_size == 0:
            raise InputError("the file is empty.")
        if status.st_size > max_megabytes * 10**6:
            size = status.st_size / 10**6
            raise InputError(f"the file has {size:,.0f} MB, and the limit is {max_megabytes:,} MB.")
        yield Path(path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}.") from error
    except MemoryError as error:
        raise InputError(f"{path}: there is not enough memory to read it.") from error


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a failure to write `path`, such as a full disk, into a RunError."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}.") from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a scratch file to write, which replaces `path` only once it is whole and on disk."""
    scratch = path.with_name(f".partial-{os.getpid()}-{path.name}")
    try:
        with writing(path):
            yield scratch
            with scratch.open("rb") as stream:
                os.fsync(stream.fileno())
            scratch.replace(path)
    finally:
        with suppress(OSError):
            scratch.unlink()
