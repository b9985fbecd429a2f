"""Ready-made equations, written on the public API."""

from fbcontrol.physics.flow import Flow, free_surface_flow
from fbcontrol.physics.fluids import Fluid, Inflow, Opening, Surface, TakeUp, Wall
from fbcontrol.physics.fluxes import flux
from fbcontrol.physics.material import Material, Phase
from fbcontrol.physics.melt import Melt
from fbcontrol.physics.motion import mesh_equation, mesh_velocity
from fbcontrol.physics.paper_stefan import gaussian_sources, paper_stefan
from fbcontrol.physics.polygons import outline_error
from fbcontrol.physics.shapes import Shape, boundary_misfit, ellipsoid, outline, region_misfit
from fbcontrol.physics.stefan import stefan
from fbcontrol.physics.transport import Carried

__all__ = [
    "Carried",
    "Flow",
    "Fluid",
    "Inflow",
    "Material",
    "Melt",
    "Opening",
    "Phase",
    "Shape",
    "Surface",
    "TakeUp",
    "Wall",
    "boundary_misfit",
    "ellipsoid",
    "flux",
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
