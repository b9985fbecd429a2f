"""Optimal control of time-dependent free boundary problems."""

from fbcontrol import dependencies

with dependencies.loaded():
    from fbcontrol.cli.calls import close_loop, save
    from fbcontrol.cli.case import Case
    from fbcontrol.cli.script import main
    from fbcontrol.cli.settings import Settings, setting
    from fbcontrol.domain.domain import Domain, Region
    from fbcontrol.domain.reading import read_mesh
    from fbcontrol.errors import InputError, RunError
    from fbcontrol.files.outline import checked_outline, read_outline
    from fbcontrol.files.tables import read_series
    from fbcontrol.model.conditions import Condition
    from fbcontrol.model.controls import Norm, Prior
    from fbcontrol.model.model import Model
    from fbcontrol.model.variables import Expr
    from fbcontrol.optimize.check import check
    from fbcontrol.optimize.result import Result
    from fbcontrol.output import views as _views  # noqa: F401  # It registers the pictures.
    from fbcontrol.output.figures import Figures
    from fbcontrol.output.folder import load
    from fbcontrol.remesh.degree import curved
    from fbcontrol.studies.controller import Controller
    from fbcontrol.studies.levels import minimize
    from fbcontrol.studies.replays import Verification
    from fbcontrol.studies.scenarios import Scenarios
    from fbcontrol.studies.uncertainty import Uncertainty, uncertainty
    from fbcontrol.studies.verification import verify
    from fbcontrol.sweep.problem import Problem
    from fbcontrol.sweep.remeshing import Remeshing
    from fbcontrol.sweep.renewals import TopologyEvent
    from fbcontrol.sweep.simulation import Simulation
    from fbcontrol.sweep.state import State

__all__ = [
    "Case",
    "Condition",
    "Controller",
    "Domain",
    "Expr",
    "Figures",
    "InputError",
    "Model",
    "Norm",
    "Prior",
    "Problem",
    "Region",
    "Remeshing",
    "Result",
    "RunError",
    "Scenarios",
    "Settings",
    "Simulation",
    "State",
    "TopologyEvent",
    "Uncertainty",
    "Verification",
    "check",
    "checked_outline",
    "close_loop",
    "curved",
    "load",
    "main",
    "minimize",
    "read_mesh",
    "read_outline",
    "read_series",
    "save",
    "setting",
    "uncertainty",
    "verify",
]
