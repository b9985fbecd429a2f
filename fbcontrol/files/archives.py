"""Arrays by name in .npz files, without pickled objects."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.npyio import NpzFile
from numpy.typing import ArrayLike, NDArray

from fbcontrol.errors import InputError
from fbcontrol.files.paths import atomic


def write_arrays(path: Path, arrays: Mapping[str, ArrayLike]) -> None:
    """Write an .npz file. Unlike `numpy.savez`, this takes any name, even "file"."""
    with atomic(path) as scratch, zipfile.ZipFile(scratch, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values, allow_pickle=False)


def read_arrays(path: Path) -> dict[str, NDArray[Any]]:
    """Read an .npz file, refusing pickled objects."""
    try:
        with path.open("rb") as stream, NpzFile(stream, allow_pickle=False) as archive:
            # By its name alone, "a.npy" would be taken for "a".
            return {name: np.asarray(archive[f"{name}.npy"]) for name in archive}
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from error
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is damaged, or not an .npz file of numbers ({error}).") from error
