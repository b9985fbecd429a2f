"""Ready-made equations, written on the public API."""

from fbcontrol.physics.motion import mesh_equation, mesh_velocity

__all__ = [
    "mesh_equation",
    "mesh_velocity",
]
