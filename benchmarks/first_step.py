"""Run the Stefan demo as a user would, and end the process when its first time step begins."""

import os
import runpy
import sys
from pathlib import Path

from fbcontrol.sweep.run import Run

advance = Run.advance
Run.advance = lambda run, step: os._exit(0) if step else advance(run, step)
sys.argv[0] = str(Path(__file__).parents[1] / "demos" / "stefan.py")
runpy.run_path(sys.argv[0], run_name="__main__")
sys.exit("The demo took no time step.")
