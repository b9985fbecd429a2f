"""Versioned JSON, and arrays without pickle. Each file is either whole or absent."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fbcontrol.errors import InputError
from fbcontrol.files.paths import atomic

FORMAT = 1
"""The version of every file in a result folder."""


def encode(record: Mapping[str, Any]) -> str:
    """Strict JSON with the format's version. Numbers that are not finite become null."""
    return json.dumps(_plain({"format": FORMAT, **record}), indent=1, allow_nan=False) + "\n"


def decode(text: str | bytes, source: Path) -> dict[str, Any]:
    """The inverse of `encode`. Refuses a format that is newer than this program."""
    try:
        record = json.loads(text)
        newer = record["format"] > FORMAT
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{source} is damaged, or was not written by fbcontrol.") from error
    if newer:
        raise InputError(
            f"{source} has format {record['format']}, and this fbcontrol reads up to {FORMAT}. "
            "Upgrade fbcontrol."
        )
    return record


def write_json(path: Path, record: Mapping[str, Any]) -> None:
    """Write a versioned JSON file."""
    with atomic(path) as scratch:
        scratch.write_text(encode(record))


def read_json(path: Path) -> dict[str, Any]:
    """Read a versioned JSON file."""
    try:
        return decode(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}.") from error


def _plain(value: Any) -> Any:
    """`value` in the types that JSON has."""
    match value:
        case np.ndarray() | np.generic():
            return _plain(value.tolist())
        case Mapping():
            return {str(key): _plain(item) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item) for item in value]
        case float() if not math.isfinite(value):
            return None
        case Path():
            return str(value)
    return value
