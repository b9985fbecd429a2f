"""Running a model: forward, adjoint and tangent sweeps, solvers, the trajectory store."""
