"""Running a model: stages, forward and backward sweeps, the trajectory, and `Problem`."""
