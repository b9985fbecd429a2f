"""Optimal control of time-dependent free boundary problems."""

from mpi4py import MPI  # noqa: F401
