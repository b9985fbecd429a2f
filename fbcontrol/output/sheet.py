"""figures.json: all that is to be drawn of a result folder, as data."""

from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any

from fbcontrol.arrays import entry_names
from fbcontrol.files.archives import read_arrays
from fbcontrol.files.tables import read_table
from fbcontrol.model.look import Look
from fbcontrol.output.control_charts import Applied, control_panels, undeclared
from fbcontrol.output.files import read_json, write_json
from fbcontrol.output.folder import CONTROL_POINTS, CONTROLS_TABLE, FIGURES, SERIES, Saved
from fbcontrol.output.panels import Line, Panel
from fbcontrol.output.records import TIME


@dataclass
class Sheet:
    """The contents of the file.

    Attributes:
        rows: The label of each run in snapshots.png.
        charts: The panels of controls.png, observables.png and the like, by the file's stem.
        figures: The script's own, by the same. They win over the others.
    """

    look: Look = field(default_factory=Look)
    rows: dict[str, str] = field(default_factory=lambda: {SERIES: ""})
    charts: dict[str, list[Panel]] = field(default_factory=dict)
    figures: dict[str, dict[str, Any]] = field(default_factory=dict)

    def write(self, folder: Path) -> None:
        """Save it."""
        record = asdict(self)
        write_json(folder / FIGURES, record.pop("look") | record)

    @classmethod
    def read(cls, folder: Path, saved: Saved | None = None) -> "Sheet":
        """What a folder has. The first release saved no charts, so they come from `saved`."""
        record = read_json(folder / FIGURES) if (folder / FIGURES).exists() else {}
        look = Look(**{key.name: record[key.name] for key in fields(Look) if key.name in record})
        sheet = cls(look, **{key: record[key] for key in ("rows", "figures") if key in record})
        if "charts" in record:
            sheet.charts = {name: [*map(Panel.of, own)] for name, own in record["charts"].items()}
        elif saved and TIME in saved.observables:
            sheet.charts = _bare_charts(folder, saved)
        return sheet


def _bare_charts(folder: Path, saved: Saved) -> dict[str, list[Panel]]:
    """Without bounds and limits. Only controls.csv tells the times of the controls."""
    levels, values, times = saved.observables[TIME], dict(saved.controls), {}
    points = read_arrays(folder / CONTROL_POINTS) if (folder / CONTROL_POINTS).exists() else {}
    if values and (folder / CONTROLS_TABLE).exists():
        table = read_table(folder / CONTROLS_TABLE)
        columns = {table.name(k): k for k in table.numeric}
        for name, own in saved.controls.items():
            entries = entry_names(name, own.shape[1:])
            if own.ndim and name != TIME and columns.keys() >= set(entries):
                times[name] = table.stack([0])[:, 0]
                rows = table.stack([columns[entry] for entry in entries])
                values[name] = rows.reshape(-1, *own.shape[1:])
    points = {
        name: own for name, own in points.items() if len(own) == values[name].shape[name in times]
    }
    applied = Applied("", undeclared(values, times, points), values, levels[0])
    observed = [(name, own) for name, own in saved.observables.items() if name != TIME]
    return {
        "controls": control_panels(applied, None, Look()),
        "observables": [Panel(n, TIME, "", [Line("run", "", levels, y)]) for n, y in observed],
    }
