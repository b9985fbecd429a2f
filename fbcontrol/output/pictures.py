"""Drawing a result folder in a process of its own, where a crash in a GL driver is harmless."""

import subprocess
import sys
from pathlib import Path

from fbcontrol.files import programs

_TIME_LIMIT = 900


def draw(folder: Path) -> list[str]:
    """Draw every picture of a result folder from its files.

    Returns:
        A warning for each picture that could not be drawn.
    """
    advice = f"The results are safe; try again with `fbcontrol plot {folder}`."
    try:
        child = subprocess.run(
            [sys.executable, "-P", "-m", "fbcontrol.output.drawing", str(folder.resolve())],
            env=programs.environment(),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_TIME_LIMIT,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return [f"could not draw the pictures: {error}. {advice}"]
    warnings = [line for line in child.stdout.splitlines() if line.startswith("could not draw")]
    if child.returncode < 0:
        cause = f"the renderer crashed with signal {-child.returncode} (is EGL or OSMesa there?)"
        warnings.append(f"could not draw every picture: {cause}. {advice}")
    elif child.returncode > 0:
        cause = child.stderr.strip().rpartition("\n")[2]
        warnings.append(f"could not draw every picture: {cause}. {advice}")
    return warnings
