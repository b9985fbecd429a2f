"""A whole mesh as plain arrays on one rank: what readers and the remesher produce."""

from dataclasses import dataclass, field
from pathlib import Path

from fbcontrol.arrays import Floats, Indices


@dataclass(frozen=True)
class Source:
    """A geometry script, as it was when it gave a mesh.

    Attributes:
        h: The size that gives this mesh, or one like it.
        notes: What the user was warned of.
        points: A checksum of the nodes, which shows whether they have been moved since.
    """

    path: Path
    script: bytes
    h: float
    notes: tuple[str, ...]
    points: int


@dataclass(frozen=True)
class MeshData:
    """Nodes, cells and named groups. Groups may overlap, and cells have either orientation.

    Attributes:
        points: Node positions, (nodes, dimension). Every node belongs to a cell.
        cells: Rows of `points`, (cells, nodes per cell), in Basix's order: vertices first.
        cell_type: "interval", "triangle", "quadrilateral", "tetrahedron" or "hexahedron".
        degree: 1 for straight cells, 2 for curved ones.
        subdomains: Rows of `cells`, by name. A group without a name goes by its number, as text.
        boundaries: Facets, outer or inner, by name: (facets, vertices per facet), rows of `points`.
        subdomain_numbers: The name of the subdomain that each number in the file stands for.
        boundary_numbers: The same for boundaries.
        source: The script that it was meshed from, if any.
        kinds: After changes of topology, whether each boundary has had outer facets, and inner
            ones. Any group may then be empty.
    """

    points: Floats
    cells: Indices
    cell_type: str
    degree: int = 1
    subdomains: dict[str, Indices] = field(default_factory=dict)
    boundaries: dict[str, Indices] = field(default_factory=dict)
    subdomain_numbers: dict[int, str] = field(default_factory=dict)
    boundary_numbers: dict[int, str] = field(default_factory=dict)
    source: Source | None = None
    kinds: dict[str, tuple[bool, bool]] = field(default_factory=dict)
