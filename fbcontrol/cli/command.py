"""The `fbcontrol` command: demos, a look at a mesh, and drawing a result again."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from mpi4py import MPI

from fbcontrol.cli.arguments import Parser
from fbcontrol.cli.examples import copy_demo, demos, run_demo
from fbcontrol.cli.failures import exit_on_failure
from fbcontrol.domain.reading import read_mesh
from fbcontrol.errors import InputError, RunError, from_root, on_root
from fbcontrol.output import pictures
from fbcontrol.output.folder import SERIES, collection, load
from fbcontrol.output.report import write_report
from fbcontrol.studies.progress import Reporter


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command with `argv`, by default the arguments of the process."""
    comm = MPI.COMM_WORLD
    with exit_on_failure(comm):
        arguments = _parser().parse_args(sys.argv[1:] if argv is None else argv)
        if arguments.command == "mesh":
            lines = _describe_mesh(arguments.file, arguments.h, arguments.facets)
        elif arguments.command == "plot":
            lines = from_root(comm, lambda: _plot(arguments.folder))
        elif arguments.name is None:
            lines = [f"The demos are: {', '.join(demos())}."]
        elif arguments.copy or arguments.flags == ["--copy"]:
            copies = on_root(comm, lambda: copy_demo(arguments.name, Path()))
            lines = [f"Wrote {path}" for path in copies or ()]
        else:
            run_demo(arguments.name, arguments.flags)
            return
        Reporter(comm).say("\n".join(lines))


def _parser() -> Parser:
    parser = Parser(prog="fbcontrol", description="Optimal control of free boundary problems.")
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="run a demo, or copy it out to start from")
    demo.add_argument("--copy", action="store_true", help="write the demo and its meshes here")
    demo.add_argument("name", nargs="?", help=", ".join(demos()))
    demo.add_argument("flags", nargs=argparse.REMAINDER, help="see `fbcontrol demo NAME --help`")
    mesh = commands.add_parser("mesh", help="print a mesh's cells, groups and quality")
    mesh.add_argument("file", type=Path, help=".msh, .xdmf, or .geo (a script, which is run)")
    mesh.add_argument("--h", type=float, help="cell size, for a .geo file")
    mesh.add_argument("--facets", type=Path, help="a second .xdmf file, with the facet tags")
    plot = commands.add_parser(
        "plot", help="draw the pictures and the report of a result folder again"
    )
    plot.add_argument("folder", type=Path)
    return parser


def _describe_mesh(path: Path, h: float | None, facets: Path | None) -> list[str]:
    domain = read_mesh(path, h=h, facets=facets)
    volume, quality, data = domain.volume(), domain.min_quality(), domain.gather()
    if domain.comm.rank != 0:
        return []
    rows = {
        "cells": f"{len(data.cells)} ({data.cell_type}, degree {data.degree})",
        "nodes": len(data.points),
        "extent": " x ".join(f"[{axis.min():.6g}, {axis.max():.6g}]" for axis in data.points.T),
        "volume": f"{volume:.12g}",
        "min quality": f"{quality:.3f} (1 is equilateral)",
    }
    lines = [f"{name:<12} {value}" for name, value in rows.items()]
    for title, unit, groups, numbers in (
        ("subdomains", "cells", data.subdomains, data.subdomain_numbers),
        ("boundaries", "facets", data.boundaries, data.boundary_numbers),
    ):
        lines.append(title if groups else f"{title:<12} none")
        aliases = {name: f" (number {n})" for n, name in numbers.items() if name != str(n)}
        lines += [f"  {n}{aliases.get(n, '')}: {len(rows)} {unit}" for n, rows in groups.items()]
    return lines


def _plot(folder: Path) -> list[str]:
    if not load(folder).history and not collection(folder, SERIES).exists():
        raise InputError(f"{folder} holds nothing to draw. Run optimize or simulate first.")
    warnings = pictures.draw(folder)
    write_report(folder)
    if warnings:
        raise RunError("\n".join(warnings))
    return [f"The pictures and the report are in {folder}."]
