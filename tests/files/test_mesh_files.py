"""Reading .msh, .geo and XDMF files."""

from mpi4py import MPI

# isort: split
import basix
import dolfinx
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fbcontrol import read_mesh
from fbcontrol.errors import InputError
from fbcontrol.files import blocks, geo
from fbcontrol.files.meshes import MAX_MEGABYTES, read_data
from fbcontrol.remesh.gmsh_model import gmsh_model

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=100)
SIDES = [2.0, 1.5, 0.5]
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
FORMATS = [(2.2, 0), (2.2, 1), (4.1, 0), (4.1, 1)]
SQUARE = {1: "0 0 0", 2: "1 0 0", 3: "1 1 0", 4: "0 1 0"}
HALVES = [(2, 1, [1, 2, 3]), (2, 1, [1, 3, 4])]
RECTANGLE = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 2, 1};\n'


def measures(data):
    """Cell measures by quadrature, which are right only if the nodes are in Basix's order."""
    cell = basix.CellType[data.cell_type]
    element = basix.create_element(
        basix.ElementFamily.P, cell, data.degree, basix.LagrangeVariant.equispaced
    )
    points, weights = basix.make_quadrature(cell, 4)
    J = np.einsum("aqn,cnb->cqab", element.tabulate(1, points)[1:, ..., 0], data.points[data.cells])
    return np.abs(np.linalg.det(J)) @ weights


def write_box(path, cell_type="triangle", degree=1, version=4.1, binary=0, parts=0, options=()):
    """A box in the groups "body" and 8, with all sides in "wall" and the side x = 0 also in 5."""
    dim = CELLS[cell_type]
    options = {"Mesh.MshFileVersion": version, "Mesh.Binary": binary, **dict(options)}
    with gmsh_model(options) as gmsh:
        model = gmsh.model
        top = (0, model.geo.addPoint(0, 0, 0))
        for step in np.diag(SIDES)[:dim]:
            recombine = cell_type in ("quadrilateral", "hexahedron")
            top = model.geo.extrude([top], *step, [2], recombine=recombine)[1]
        model.geo.synchronize()
        left = model.getEntitiesInBoundingBox(-0.1, -9, -9, 0.1, 9, 9, dim - 1)
        model.addPhysicalGroup(dim, [top[1]], 7, "body")
        model.addPhysicalGroup(dim, [top[1]], 8)
        model.addPhysicalGroup(dim - 1, [tag for _, tag in model.getEntities(dim - 1)], 4, "wall")
        model.addPhysicalGroup(dim - 1, [left[0][1]], 5)
        model.mesh.generate(dim)
        model.mesh.setOrder(degree)
        if parts:
            model.mesh.partition(parts)
        gmsh.write(str(path))
    return path


def write_msh(path, nodes=SQUARE, elements=HALVES, newline="\n"):
    """Version 2.2, from nodes by tag and from (type, group, nodes) for each element."""
    lines = ["$MeshFormat", "2.2 0 8", "$EndMeshFormat", "$Nodes", str(len(nodes))]
    lines += [f"{tag} {position}" for tag, position in nodes.items()]
    lines += ["$EndNodes", "$Elements", str(len(elements))]
    for index, (kind, group, tags) in enumerate(elements, 1):
        lines.append(" ".join(map(str, [index, kind, 2, group, 1, *tags])))
    path.write_text("\n".join([*lines, "$EndElements", ""]), newline=newline)
    return path


def write_geo(folder, script):
    (folder / "shape.geo").write_text(script)
    return folder / "shape.geo"


def assert_is_box(data, cell_type, degree, left):
    dim = CELLS[cell_type]
    assert (data.cell_type, data.degree, data.points.shape[1]) == (cell_type, degree, dim)
    assert measures(data) == pytest.approx(np.prod(SIDES[:dim]) / len(data.cells))
    assert len(data.boundaries[left]) == (8 if cell_type == "tetrahedron" else 2 ** (dim - 1))
    assert data.points[data.boundaries[left], 0] == pytest.approx(0)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell_type", CELLS)
def test_every_cell_in_every_msh_format(tmp_path, cell_type, degree):
    for version, binary in FORMATS:
        data = read_data(write_box(tmp_path / "box.msh", cell_type, degree, version, binary))
        assert_is_box(data, cell_type, degree, "5")
        assert data.subdomain_numbers == {7: "body", 8: "8"}
        assert data.boundary_numbers == {4: "wall", 5: "5"}
        assert len(data.subdomains["body"]) == len(data.subdomains["8"]) == len(data.cells)
        assert len(data.boundaries["wall"]) == 2 * CELLS[cell_type] * len(data.boundaries["5"])


@pytest.mark.filterwarnings("error")
def test_a_partitioned_file(tmp_path):
    data = read_data(write_box(tmp_path / "box.msh", parts=2))
    assert_is_box(data, "triangle", 1, "5")
    assert {name: len(facets) for name, facets in data.boundaries.items()} == {"wall": 8, "5": 2}


@pytest.mark.parametrize(("version", "binary"), FORMATS)
@pytest.mark.parametrize("cell_type", ["interval", "triangle", "hexahedron"])
@pytest.mark.filterwarnings("error")
def test_parametric_nodes(tmp_path, cell_type, version, binary):
    options = {"Mesh.SaveParametric": 1}
    path = write_box(tmp_path / "box.msh", cell_type, 2, version, binary, options=options)
    assert_is_box(read_data(path), cell_type, 2, "5")


def test_groups_without_elements(tmp_path):
    path = write_box(tmp_path / "box.msh", version=2.2, options={"Mesh.SaveAll": 1})
    with pytest.warns(UserWarning, match="no elements.*'wall', 'body'.*SaveAll"):
        assert read_data(path).boundaries == {}


@seeded
@given(
    tags=st.lists(st.integers(1, 2**31 - 1), min_size=5, max_size=5, unique=True),
    first=st.permutations([0, 1, 2]),
    z=st.floats(-10, 10),
    newline=st.sampled_from(["\n", "\r\n"]),
)
def test_numbering_orientation_and_unused_nodes(tmp_path_factory, tags, first, z, newline):
    positions = [f"0 0 {z}", f"2 0 {z}", f"2 1 {z}", f"0 1 {z}", "9 9 nan"]
    elements = [(2, 1, first), (1, 3, [1, 0]), (2, 0, [0, 2, 3]), (2, 2, [0, 1, 2]), (1, 3, [0, 1])]
    elements = [(kind, group, [tags[node] for node in nodes]) for kind, group, nodes in elements]
    path = tmp_path_factory.getbasetemp() / "numbered.msh"
    data = read_data(write_msh(path, dict(zip(tags, positions, strict=True)), elements, newline))
    assert data.points.shape == (4, 2)
    assert measures(data) == pytest.approx([1, 1])
    assert {name: list(cells) for name, cells in data.subdomains.items()} == {"1": [0], "2": [0]}
    assert sorted(data.points[data.boundaries["3"].ravel()].tolist()) == [[0, 0], [2, 0]]


@pytest.fixture(scope="module")
def sound_files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sound")
    files = [write_box(folder / f"{v}-{b}.msh", version=v, binary=b) for v, b in FORMATS]
    meshio.read(files[0]).write(folder / "box.xdmf", data_format="XML")
    return [*files, folder / "box.xdmf"]


@settings(seeded, max_examples=400)
@given(which=st.integers(0, 4), place=st.floats(0, 0.99), noise=st.binary(max_size=4))
@pytest.mark.filterwarnings("ignore")
def test_damage_gives_a_sound_mesh_or_an_input_error(sound_files, which, place, noise):
    content = sound_files[which].read_bytes()
    path, cut = sound_files[which].with_stem("damaged"), int(place * len(content))
    path.write_bytes(content[:cut])
    with pytest.raises(InputError, match="damaged"):
        read_data(path)
    path.write_bytes(content[:cut] + noise + content[cut + 1 :])
    try:
        data = read_data(path)
    except InputError:
        return
    assert np.isfinite(data.points).all()
    assert np.array_equal(np.unique(data.cells), np.arange(len(data.points)))


@pytest.mark.parametrize(
    ("nodes", "elements", "cause"),
    [
        ({3: "nan 1 0"}, HALVES, "NaN"),
        ({3: "2 0 0"}, HALVES, r"flat or folded, the first near \(1, 0\)"),
        ({3: "1 1 1"}, HALVES, "surface in 3D"),
        ({}, [(1, 1, [1, 3])], "Physical Surface"),
        ({}, [(3, 1, [1, 2, 4, 3])], "folded"),
        ({}, [(2, 1, [1, 2, 9])], "node that is not in the file"),
        ({}, [*HALVES, (3, 1, [1, 2, 3, 4])], "mixed cells"),
        ({}, [(16, 1, [1, 2, 3, 4] * 2)], "8-node quadrilateral.*SecondOrderIncomplete"),
        ({}, [(21, 1, [1] * 10)], "ElementOrder"),
        ({5: "2 0 0"}, [*HALVES, (2, 1, [1, 3, 5])], "overlap"),
        ({}, [], "no cells"),
    ],
)
def test_unusable_meshes(tmp_path, nodes, elements, cause):
    with pytest.raises(InputError, match=cause):
        read_mesh(write_msh(tmp_path / "a.msh", SQUARE | nodes, elements))


def test_facets_of_no_cell_are_left_out(tmp_path):
    path = write_msh(tmp_path / "a.msh", elements=[*HALVES, (1, 3, [2, 4]), (1, 3, [1, 3])])
    with pytest.warns(UserWarning, match="belong to no cell"):
        assert read_data(path).boundaries["3"].tolist() == [[0, 2]]


def test_missing_empty_unknown_and_oversized_files(tmp_path, monkeypatch):
    (tmp_path / "empty.msh").touch()
    (tmp_path / "folder.msh").mkdir()
    (tmp_path / "a.stl").write_text("solid")
    with (tmp_path / "huge.msh").open("wb") as sparse:
        sparse.truncate(MAX_MEGABYTES * 10**6 + 1)
    write_msh(tmp_path / "two.msh")
    monkeypatch.setattr(blocks, "MAX_CELLS", 1)
    for name, cause in {
        "none.msh": "No such file",
        "empty.msh": "is empty",
        "folder.msh": "not a plain file",
        "a.stl": "must end in",
        "huge.msh": "limit is 2,000 MB",
        "two.msh": "2 cells, and the limit",
    }.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            read_data(tmp_path / name)


def test_a_msh_file_is_never_run(tmp_path):
    script = f'Printf("ran") > "{tmp_path / "ran"}";\n'
    (tmp_path / "script.msh").write_text(script)
    with pytest.raises(InputError, match="not a gmsh mesh"):
        read_data(tmp_path / "script.msh")
    (tmp_path / "a.msh.opt").write_text(script)
    read_data(write_msh(tmp_path / "a.msh"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("script", "h", "size"),
    [
        ("DefineConstant[h = 0.25]; MeshSize{:} = h;", None, 0.25),
        ("DefineConstant[h = 0.25]; MeshSize{:} = 2 * h;", 0.1, 0.2),
        ("h = 0.05; MeshSize{:} = h; Mesh 2;", 0.5, 0.5),
    ],
)
def test_mesh_size_of_a_script(tmp_path, script, h, size):
    (tmp_path / "part.geo").write_text(RECTANGLE)
    script = 'Include "part.geo";\nPhysical Curve("bottom") = {1};' + script
    data = read_data(write_geo(tmp_path, script), h)
    assert measures(data).sum() == pytest.approx(2)
    assert len(data.boundaries["bottom"]) == round(2 / size)


@pytest.mark.parametrize(
    ("script", "h", "cause"),
    [
        ("Point(1) = {0, 0;\n", None, "line 1"),
        ("// nothing\n", None, "no curve"),
        (RECTANGLE + "Exit;\n", None, "Exit"),
        (RECTANGLE, 1e-9, "too small"),
        (RECTANGLE + "DefineConstant[h = 1]; MeshSize{:} = h;\n", 1e-5, "too small"),
        (RECTANGLE + "DefineConstant[h = 1]; Transfinite Curve{:} = 1 / h;\n", 1e-6, "too small"),
        (RECTANGLE, 0, "positive"),
        (RECTANGLE, float("nan"), "positive"),
    ],
)
def test_unusable_scripts(tmp_path, script, h, cause):
    with pytest.raises(InputError, match=cause):
        read_data(write_geo(tmp_path, script), h)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("cell_type", CELLS)
def test_xdmf_from_dolfinx(tmp_path, cell_type, degree):
    box = read_data(write_box(tmp_path / "box.msh", cell_type, degree))
    element = dolfinx.fem.coordinate_element(dolfinx.mesh.CellType[cell_type], degree)
    mesh = dolfinx.mesh.create_mesh(MPI.COMM_SELF, box.cells, element, box.points)
    dim = CELLS[cell_type]
    for encoding in dolfinx.io.XDMFFile.Encoding:
        with dolfinx.io.XDMFFile(mesh.comm, tmp_path / "box.xdmf", "w", encoding) as file:
            file.write_mesh(mesh)
            for tag_dim, bound in [(dim, 1.01), (dim - 1, 0.01)]:
                found = dolfinx.mesh.locate_entities(mesh, tag_dim, lambda x, b=bound: x[0] < b)
                mesh.topology.create_connectivity(tag_dim, dim)
                tags = dolfinx.mesh.meshtags(mesh, tag_dim, found, 5)
                tags.name = f"tags{tag_dim}"
                file.write_meshtags(tags, mesh.geometry)
        data = read_data(tmp_path / "box.xdmf")
        assert_is_box(data, cell_type, degree, "5")
        assert len(data.subdomains["5"]) == len(data.cells) / 2
        assert data.points[data.cells[data.subdomains["5"]], 0].max() == pytest.approx(1)


@pytest.mark.parametrize("storage", ["HDF", "XML", "Binary"])
@pytest.mark.parametrize(("cell_type", "degree"), [("triangle", 1), ("tetrahedron", 2)])
def test_xdmf_from_meshio(tmp_path, cell_type, degree, storage):
    mesh = meshio.read(write_box(tmp_path / "box.msh", cell_type, degree, version=2.2))
    mesh.write(tmp_path / "box.xdmf", data_format=storage)
    data = read_data(tmp_path / "box.xdmf")
    assert_is_box(data, cell_type, degree, "5")
    assert (set(data.subdomains), set(data.boundaries)) == ({"7", "8"}, {"4", "5"})


def test_xdmf_with_a_damaged_or_missing_data_file(tmp_path):
    meshio.read(write_msh(tmp_path / "a.msh")).write(tmp_path / "a.xdmf")
    (tmp_path / "a.h5").write_bytes((tmp_path / "a.h5").read_bytes()[:500])
    with pytest.raises(InputError, match=r"a\.h5 is damaged"):
        read_data(tmp_path / "a.xdmf")
    (tmp_path / "a.h5").unlink()
    with pytest.raises(InputError, match=r"a\.h5 is missing"):
        read_data(tmp_path / "a.xdmf")


def test_only_a_script_that_stands_alone_is_cached(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    runs, run_gmsh = [], geo._run_gmsh
    monkeypatch.setattr(geo, "_run_gmsh", lambda *given: runs.append(given) or run_gmsh(*given))
    alone, including = tmp_path / "alone.geo", tmp_path / "including.geo"
    alone.write_text(RECTANGLE)
    including.write_text('Include "alone.geo";\n')

    first, second = read_data(alone, 0.5), read_data(alone, 0.5)
    assert np.array_equal(first.points, second.points)
    assert len(runs) == 1
    assert len(read_data(alone, 0.25).cells) > len(first.cells)

    assert read_data(including, 0.5).points.max() == 2
    alone.write_text(RECTANGLE.replace("2, 1}", "3, 1}"))
    assert read_data(including, 0.5).points.max() == read_data(alone, 0.5).points.max() == 3
