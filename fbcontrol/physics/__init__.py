"""Ready-made equations, written on the public API."""

from fbcontrol.physics.flow import Flow, free_surface_flow
from fbcontrol.physics.fluids import Fluid, Inflow, Opening, Surface, Wall
from fbcontrol.physics.material import Material, Phase
from fbcontrol.physics.motion import mesh_equation, mesh_velocity
from fbcontrol.physics.paper_stefan import gaussian_sources, paper_stefan
from fbcontrol.physics.polygons import outline_error
from fbcontrol.physics.shapes import Shape, boundary_misfit, ellipsoid, outline, region_misfit
from fbcontrol.physics.stefan import stefan

__all__ = [
    "Flow",
    "Fluid",
    "Inflow",
    "Material",
    "Opening",
    "Phase",
    "Shape",
    "Surface",
    "Wall",
    "boundary_misfit",
    "ellipsoid",
    "free_surface_flow",
    "gaussian_sources",
    "mesh_equation",
    "mesh_velocity",
    "outline",
    "outline_error",
    "paper_stefan",
    "region_misfit",
    "stefan",
]
