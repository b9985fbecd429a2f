"""Cell integrals of vectors and matrices, assembled several cells at a time.

The adjoint sweeps consist of little else, and DOLFINx calls a kernel for one cell at a time, which
leaves the processor's vector units idle. Here the same FFCx kernel is written out with vectors for
its numbers, and `lanes.h` runs it. That needs FFCx's internals, so `kernels` can do without it.
"""

import ctypes
import math
import platform
import subprocess
import zlib
from pathlib import Path

import ffcx
import numpy as np
import ufl
from ffcx.analysis import analyze_ufl_objects
from ffcx.codegeneration import lnodes
from ffcx.codegeneration.backend import FFCXBackend
from ffcx.codegeneration.C.formatter import Formatter, math_table
from ffcx.codegeneration.integral_generator import IntegralGenerator
from ffcx.ir.representation import compute_ir

from fbcontrol.arrays import Floats, Indices
from fbcontrol.assembly.cache import compiler

if not ffcx.__version__.startswith("0.11."):
    raise ImportError(f"it is written for FFCx 0.11, and this is {ffcx.__version__}")

_HEADER = Path(__file__).with_suffix(".h").read_text(encoding="utf-8")

VERSION = zlib.crc32(_HEADER.encode() + Path(__file__).read_bytes())
"""Changes with the code that is generated, so that the cache does."""

_LIBRARY = "kernel.so"
_COMPARISONS = lnodes.EQ | lnodes.NE | lnodes.LT | lnodes.GT | lnodes.LE | lnodes.GE


class _LaneFormatter(Formatter):
    """FFCx's C, with lanes for every variable. Tables and constants stay plain numbers."""

    def __call__(self, node: lnodes.LNode) -> str:
        match node:
            case lnodes.VariableDecl():
                return f"lanes {node.symbol.name} = LANES({self(node.value)});\n"
            case lnodes.ArrayDecl() if not node.const:
                sizes = "".join(f"[{size}]" for size in node.sizes)
                return f"lanes {node.symbol.name}{sizes} = {{0}};\n"
            case lnodes.Assign():
                return f"{self(node.lhs)} = LANES({self(node.rhs)});\n"
            case lnodes.Conditional():
                return f"pick({self._each(node.condition, node.true, node.false)})"
            case lnodes.And():
                return f"pick({self._each(node.lhs, node.rhs)}, LANES(0.0))"
            case lnodes.Or():
                return f"pick({self._each(node.lhs)}, LANES(1.0), {self._each(node.rhs)})"
            case lnodes.Not():
                return f"(1.0 - {self._each(node.arg)})"
            case lnodes.MathFunction():
                return self._function(node)
        if isinstance(node, _COMPARISONS):
            return f"TRUTH({self._each(node.lhs)} {node.op} {self._each(node.rhs)})"
        return super().__call__(node)

    def _each(self, *operands: lnodes.LNode) -> str:
        return ", ".join(f"LANES({self(operand)})" for operand in operands)

    def _function(self, node: lnodes.MathFunction) -> str:
        power = getattr(node.args[-1], "value", None) if node.function == "power" else None
        if power is not None and power in range(2, 9):
            return "(" + " * ".join([f"({self(node.args[0])})"] * int(power)) + ")"
        name = math_table["float64"].get(node.function, node.function)
        return f"APPLY{len(node.args)}({name}, {', '.join(map(self, node.args))})"


def supports(form: ufl.Form) -> bool:
    """Whether the dofs of all elements can be read as they are stored."""
    functions = (*form.arguments(), *form.coefficients())
    return not any(f.ufl_function_space().element.needs_dof_transformations for f in functions)


def entries(form: ufl.Form) -> int:
    """The size of a cell's vector or matrix."""
    dofmaps = (argument.ufl_function_space().dofmap for argument in form.arguments())
    return math.prod(dofmap.list.shape[1] * dofmap.bs for dofmap in dofmaps)


def build(form: ufl.Form, folder: Path, flags: list[str]) -> None:
    """Compile a form's integrals over one set of cells into `folder`."""
    command = [*compiler(), *flags, "-fopenmp-simd", "-shared", "-fPIC", "-x", "c", "-", "-lm"]
    if platform.machine() == "x86_64" and platform.libc_ver()[0] == "glibc":
        command += ["-DVECTOR_MATH", "-mprefer-vector-width=512", "-lmvec"]
    command += ["-o", str(folder / _LIBRARY)]
    done = subprocess.run(command, input=_source(form), text=True, capture_output=True)
    if done.returncode:
        raise RuntimeError(done.stderr)


def _source(form: ufl.Form) -> str:
    options = ffcx.get_options()
    ir = compute_ir(analyze_ufl_objects([form], "float64"), {}, "lanes", options, False)
    body = ""
    for integral in ir.integrals:  # There is one, or none if a derivative turned out to be zero.
        (cell,) = {key[0] for key in integral.expression.integrand}
        statements = IntegralGenerator(integral, FFCXBackend(integral, options)).generate(cell)
        body = _LaneFormatter("float64")(statements)

    used = list(ir.forms[0].original_coefficient_positions)
    rows, *columns = (argument.ufl_function_space().dofmap for argument in form.arguments())
    maps = [form.coefficients()[k].ufl_function_space().dofmap for k in used]
    sizes = {
        "ROWS": entries(form) if columns else rows.list.shape[1],
        "ROW_BLOCK": 1 if columns else rows.bs,
        "NODES": form.arguments()[0].ufl_function_space().mesh.geometry.dofmaps[0].shape[1],
        "VALUES": sum(dofmap.list.shape[1] * dofmap.bs for dofmap in maps),
        "FUNCTIONS": len(maps),
        "DOFS": ", ".join(str(dofmap.list.shape[1]) for dofmap in maps) or 0,
        "BLOCKS": ", ".join(str(dofmap.bs) for dofmap in maps) or 0,
    }
    return f"""{"".join(f"#define {name} {value}\n" for name, value in sizes.items())}{_HEADER}
const int used[] = {{{", ".join(map(str, [len(used), *used]))}}};

static inline void kernel(lanes* restrict A, const lanes* restrict w, const double* restrict c,
                          const lanes* restrict coordinate_dofs)
{{
{body}
}}
"""


def load(folder: Path) -> ctypes.CDLL:
    """The library that `build` made."""
    return ctypes.CDLL(str(folder / _LIBRARY))


class CellIntegrals:
    """A compiled kernel, bound to the functions of a form and to the cells to integrate over.

    A matrix is assembled as the vector of its numbers. `places` then says, for each cell, where
    each entry of its own matrix belongs.
    """

    def __init__(
        self, library: ctypes.CDLL, form: ufl.Form, cells: Indices, places: Indices | None = None
    ) -> None:
        count = ctypes.c_int.in_dll(library, "used").value
        used = (ctypes.c_int * (count + 1)).in_dll(library, "used")[1:]
        functions = [form.coefficients()[k] for k in used]
        space = form.arguments()[0].ufl_function_space()
        geometry, places = space.mesh.geometry, space.dofmap.list if places is None else places
        self._assemble = library.assemble
        self._constants = [np.zeros(0), *(c.value.reshape(-1) for c in form.constants())]  # Views.
        self._packed = np.concatenate(self._constants)
        # The arrays stay where they are, and these views keep them alive.
        self._arrays = (
            [places, np.array(cells, dtype=np.int32), geometry.x, geometry.dofmaps[0]],
            [function.x.array for function in functions],
            [function.function_space.dofmap.list for function in functions],
        )
        (rows, own, x, nodes), values, maps = (
            [_address(a) for a in arrays] for arrays in self._arrays
        )
        tables = ((ctypes.c_void_p * count)(*addresses) for addresses in (values, maps))
        self._arguments = rows, own, ctypes.c_int64(len(cells)), x, nodes, *tables
        self._arguments += (_address(self._packed),)

    def add_to(self, vector: Floats) -> None:
        """Add this rank's contribution."""
        np.concatenate(self._constants, out=self._packed)
        self._assemble(_address(vector), *self._arguments)


def _address(array: np.ndarray) -> ctypes.c_void_p:
    assert array.flags.c_contiguous and array.dtype in (np.float64, np.int32)
    return ctypes.c_void_p(array.ctypes.data)
