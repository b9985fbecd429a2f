"""report.html: a result folder as one file that needs no other, and no network."""

import json
from collections.abc import Iterator, Mapping
from importlib.resources import files
from io import BytesIO
from pathlib import Path
from typing import Any

from fbcontrol.errors import position
from fbcontrol.files.archives import read_arrays
from fbcontrol.files.paths import atomic
from fbcontrol.model.look import Look, with_unit
from fbcontrol.output.files import read_json
from fbcontrol.output.folder import ANIMATION, OBSERVABLES, PICTURES, REPORT, SUMMARY, is_plain_name
from fbcontrol.output.markup import Markup, image, joined, table, tag
from fbcontrol.output.records import TIME
from fbcontrol.output.sheet import Sheet
from fbcontrol.studies import replays

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"

_VERDICTS = {
    True: ("The result holds.", "good"),
    False: ("The result does not hold.", "bad"),
    None: ("The result is not verified.", "open"),
}
_ENDINGS = {
    "converged": "The optimiser converged.",
    "max_evaluations": "The optimiser has not converged: better controls may exist.",
    "stalled": "The optimiser stalled.",
    "infeasible": "The constraints are not met.",
    "passed": "The check passed.",
    "failed": "The run failed.",
    "interrupted": "The run was stopped.",
    "running": "The run has not finished.",
}
_WHEN = {"always": "after every step", "final": "only at the end", "integrated": "to its integral"}
_NUMBERS = {
    "initial_cost": "cost of the first guess",
    "cost": "cost",
    "iterations": "iterations",
    "evaluations": "forward runs",
    "method": "method",
    "steps": "time steps",
    "final_time": "final time",
    "stopped": "ended by an event",
    "volume": "final size of the mesh",
    "min_quality": "quality of the worst cell",
    "remeshes": "remeshes",
    "taylor_rates": "Taylor rates",
    "hessian_rates": "Taylor rates with the Hessian",
    "difference_error": "error against differences",
    "seconds": "computing time (s)",
}


def write_report(folder: Path) -> None:
    """Write it from the other files of the folder."""
    text = page(folder)
    with atomic(folder / REPORT) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def page(folder: Path) -> str:
    """The whole document."""
    summary, sheet = read_json(folder / SUMMARY), Sheet.read(folder)
    title, look = folder.resolve().name, sheet.look
    pictures = dict(_pictures(folder, sheet))
    parameters = summary.get("parameters", {}).items()
    sections = {
        "Warnings": _warnings(summary),
        "The moving domain": _film(folder / ANIMATION, look.time),
        "Controls": pictures.pop("controls", ""),
        "Observables": joined([pictures.pop("observables", ""), _observables(folder, look)]),
        "Constraints": _constraints(summary, look),
        "Fits": joined([pictures.pop("fits", ""), _error_bars(summary, look)]),
        "Verification": _verification(summary),
        "Scenarios": _scenarios(summary),
        "Changes of topology": _events(summary, look),
        "Numbers": _numbers(summary, look),
        "More pictures": joined(
            tag("figure", tag("figcaption", n), own) for n, own in pictures.items()
        ),
        "Mesh and steps": _discretisation(summary),
        "Settings": table(summary.get("settings", {}).items()),
        "Parameters": table((look.label(name), value) for name, value in parameters),
    }
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", f"{title} – fbcontrol"),
        tag("style", _asset("report.css")),
    )
    parts = (tag("section", tag("h2", name), own) for name, own in sections.items() if own)
    body = tag("main", tag("h1", title), _verdict(summary), *parts)
    return "<!DOCTYPE html>\n" + tag(
        "html", head, tag("body", body, tag("script", _asset("report.js"))), lang="en"
    )


def _asset(name: str) -> Markup:
    return Markup(files("fbcontrol.output").joinpath(name).read_text(encoding="utf-8"))


def _verdict(summary: Mapping[str, Any]) -> Markup:
    """Green only if the run ended well, and its result holds."""
    status, found = summary.get("status", "running"), summary.get("verification") or {}
    headline, mood = _VERDICTS[found.get("holds")]
    count = len(summary.get("warnings", []))
    reasons = found.get("message", "").removeprefix(headline[:-1]).lstrip(".: ")
    texts = [reasons[0].upper() + reasons[1:]] if reasons else []
    if status in ("failed", "infeasible", "interrupted", "running", "passed"):
        headline, mood = _ENDINGS[status], "good" if status == "passed" else "bad"
        texts = [summary.get("message", ""), found.get("message", "")]
    else:
        texts = texts or ["No run on a finer mesh or with shorter steps has been compared with it."]
        texts.append(f"{_ENDINGS.get(status, '')} {summary.get('message', '')}")
    if count:
        texts.append(f"Read the {f'{count} warnings' if count > 1 else 'warning'} below.")
    lines = (tag("p", text.strip()) for text in texts if text.strip())
    return tag("section", tag("h2", headline), *lines, id="verdict", class_=mood)


def _warnings(summary: Mapping[str, Any]) -> Markup:
    items = [tag("li", text) for text in summary.get("warnings", [])]
    return tag("ul", *items, id="warnings") if items else Markup()


def _pictures(folder: Path, sheet: Sheet) -> Iterator[tuple[str, Markup]]:
    for stem in dict.fromkeys([*sheet.figures, *PICTURES]):
        if is_plain_name(stem) and (path := folder / f"{stem}.png").is_file():
            yield stem, image(path.read_bytes(), stem, class_="picture")


def _film(path: Path, unit: str) -> Markup:
    """The frames of the animation, of which a slider shows one."""
    if not path.is_file():
        return Markup()
    from PIL import Image, ImageSequence

    frames = []
    with Image.open(path) as film:
        times = json.loads(film.info.get("comment", "[]"))
        for k, frame in enumerate(ImageSequence.Iterator(film)):
            colors = frame.convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE)
            colors.save(stream := BytesIO(), "png")
            text = f"t = {times[k]:.6g} {unit}".strip() if k < len(times) else f"frame {k + 1}"
            frames.append(image(stream.getvalue(), text))
    last = len(frames) - 1
    slider = tag("input", type="range", min=0, max=last, value=last, aria_label="time")
    controls = tag(
        "div", tag("button", "Play", type="button"), slider, tag("output"), class_="player"
    )
    return tag("div", tag("div", *frames, class_="frames"), controls, id="film")


def _verification(summary: Mapping[str, Any]) -> Markup:
    if not (found := summary.get("verification")):
        return Markup()
    (_, heading), *rows = replays.table(found).items()
    text = "The same controls, with the cell size h halved, and with the time step dt halved."
    return joined([tag("p", text), table([(name, *row) for name, row in rows], ["", *heading])])


def _error_bars(summary: Mapping[str, Any], look: Look) -> Markup:
    if not (found := summary.get("uncertainty")):
        return Markup()
    rows = [
        (look.label(name), value, found["deviation"][name] or "undetermined")
        for name, value in found.get("estimate", {}).items()
    ]
    scatter = (
        found["scatter"] and f"The residuals are {found['scatter']:.3g} times the stated noise."
    )
    return joined([table(rows, ["", "estimate", "standard deviation"]), tag("p", scatter or "")])


def _constraints(summary: Mapping[str, Any], look: Look) -> Markup:
    limits, reports, rows = summary.get("limits", {}), summary.get("constraints", {}), []
    for name in limits | reports:
        own = limits.get(name, {})
        numbers = [own.get(key) for key in ("lower", "least", "greatest", "upper")]
        violation = reports.get(name, {}).get("violation")
        rows.append((look.label(name), _WHEN.get(own.get("when")), *numbers, violation))
    return table(
        rows, ["", "applies", "lower limit", "least", "greatest", "upper limit", "violation"]
    )


def _observables(folder: Path, look: Look) -> Markup:
    arrays = read_arrays(folder / OBSERVABLES) if (folder / OBSERVABLES).exists() else {}
    rows = [(look.label(n), y[0], y[-1], y.min(), y.max()) for n, y in arrays.items() if n != TIME]
    return table(rows, ["", "at the start", "at the end", "least", "greatest"])


def _discretisation(summary: Mapping[str, Any]) -> Markup:
    rows = ((key.replace("_", " "), own) for key, own in summary.get("discretisation", {}).items())
    level = summary.get("level", 0)
    text = f"This run is {'finer' if level > 0 else 'coarser'} than the settings below."
    return joined([tag("p", text) if level else "", table(rows)])


def _scenarios(summary: Mapping[str, Any]) -> Markup:
    keys = ("cost", "weight", "parameters", "violations")
    rows = [(n, *(own[key] for key in keys)) for n, own in summary.get("scenarios", {}).items()]
    return table(rows, ["", *keys])


def _events(summary: Mapping[str, Any], look: Look) -> Markup:
    rows = [(own["kind"], own["time"], position(own["place"])) for own in summary.get("events", [])]
    return table(rows, ["", with_unit("time", look.time), with_unit("place", look.length)])


def _numbers(summary: Mapping[str, Any], look: Look) -> Markup:
    words = _NUMBERS | {"final_time": with_unit("final time", look.time)}
    if dim := summary.get("discretisation", {}).get("dimension"):
        words["volume"] = "final " + look.size_label(dim)
    if summary.get("constraints"):
        words["initial_cost"] += ", which need not meet the constraints"
    rows = [*summary.get("metrics", {}).items()]
    rows += [(word, summary[key]) for key, word in words.items() if key in summary]
    rows += [(key.replace("_", " "), own) for key, own in summary.get("feedback", {}).items()]
    return table(rows)
