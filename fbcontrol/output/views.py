"""How domains, states, simulations, results and result folders show themselves."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from fbcontrol.domain.domain import Domain
from fbcontrol.errors import RunError
from fbcontrol.model.look import Look, with_unit
from fbcontrol.optimize.result import Result
from fbcontrol.output import report
from fbcontrol.output.control_charts import Applied, control_panels
from fbcontrol.output.folder import Saved
from fbcontrol.output.markup import image, joined, table, tag
from fbcontrol.output.panels import Panel
from fbcontrol.output.run_charts import history_panels, observable_panels
from fbcontrol.output.series import FIRST_GUESS, pieces_of
from fbcontrol.sweep.simulation import Simulation
from fbcontrol.sweep.state import State
from fbcontrol.views import figure, html

if TYPE_CHECKING:
    from fbcontrol.output.drawing.style import Picture


@figure.register(Domain)
def _domain(domain: Domain, color: str | None = None) -> "Picture":
    from fbcontrol.output.drawing import inline

    if domain.dim == 3:
        return inline.solid(pieces_of(domain, {}))
    return inline.regions(domain.comm.bcast(domain.gather()))


@figure.register(State)
def _state(state: State, color: str | None = None, panels: Sequence[Panel] = ()) -> "Picture":
    from fbcontrol.output.drawing import inline

    look = replace(state._look, color=color or state._look.color)
    return inline.charts(panels, pieces_of(state.domain, state.fields), state.time, look)


@figure.register(Simulation)
def _simulation(run: Simulation, color: str | None = None) -> "Picture":
    return _state(run.state, color, observable_panels({"": run}))


@figure.register(Result)
def _result(result: Result, color: str | None = None) -> "Picture":
    from fbcontrol.output.drawing import inline

    panels = history_panels(result.history)
    if own := result._context:
        guess = Applied(FIRST_GUESS, own.given, own.first_guess, own.start)
        found = Applied("optimised", own.controls, result.controls, own.start)
        panels = control_panels(found, guess if own.first_guess else None, own.look) + panels
    return inline.charts(panels)


def _card(subject: object, rows: Iterable[Sequence[Any]], *notes: str) -> str:
    """Numbers, remarks, and the picture if it can be drawn."""
    try:
        png = figure(subject)._repr_png_()  # type: ignore[attr-defined]
        picture = image(png, type(subject).__name__, style="max-width: 100%")
    except RunError as error:
        picture = tag("p", error)
    return joined([table(rows), *(tag("p", note) for note in notes), picture])


@html.register(Domain)
def _domain_card(domain: Domain) -> str:
    rows = {
        "cells": f"{domain.num_cells:,} ({domain.cell_type}, degree {domain.degree})",
        Look().size_label(domain.dim): domain.volume(),
        "quality of the worst cell": domain.min_quality(),
        "subdomains": ", ".join(domain.subdomains) or None,
        "boundaries": ", ".join(domain.boundaries) or None,
    }
    return _card(domain, rows.items())


@html.register(State)
def _state_card(state: State) -> str:
    rows = {"time": state.time, "step": state.step, "fields": ", ".join(state.fields) or None}
    return _card(state, rows.items())


@html.register(Simulation)
def _simulation_card(run: Simulation) -> str:
    rows = {
        "cost": run.cost,
        "time steps": len(run.times) - 1,
        with_unit("final time", run._look.time): run.times[-1],
        "quality of the worst cell": run.min_quality,
        "remeshes": run.remeshes,
    }
    return _card(run, rows.items(), *(f"Warning: {text}" for text in run.warnings))


@html.register(Result)
def _result_card(result: Result) -> str:
    rows = {
        "status": result.status,
        "cost of the first guess": result.initial_cost,
        "cost": result.cost,
        "forward runs": result.evaluations,
    } | {f"violation of {name}": own.violation for name, own in result.constraints.items()}
    found = result.verification
    verdict = found.message if found else "It is not verified: fb.verify and fb.save do that."
    return _card(result, rows.items(), result.message, verdict)


@html.register(Saved)
def _folder_card(saved: Saved) -> str:
    frame = {"sandbox": "allow-scripts", "style": "width: 100%; height: 50rem; border: 0"}
    return tag("iframe", srcdoc=report.page(saved.folder), title="report", **frame)
