"""The cache of compiled forms, and the libraries that they depend on."""

import os
import subprocess
import sys

import basix
import ffcx
import pytest
from pytest import approx

import fbcontrol as fb
from fbcontrol.assembly import cache
from meshes import box


def cost(folder):
    def describe(m):
        u, v = m.field("u", ("Lagrange", 1))
        m.solve((u - 2) * v * m.dx, u)
        m.final_cost(u * m.dx)

    options = {"cache_dir": folder}
    return fb.Problem(describe, box("interval", 2), dt=1, steps=1, jit_options=options).cost()


@pytest.fixture(scope="module")
def entries(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    cost(folder)
    return {path.relative_to(folder): path.read_bytes() for path in folder.glob("fbcontrol/*/*")}


@pytest.mark.parametrize(
    "damage",
    [
        lambda name, content: None,
        lambda name, content: None if name.suffix == ".so" else content,
        lambda name, content: content[: len(content) // 2],
        lambda name, content: content.replace(b"\x7fELF", b"\0ELF"),
    ],
    ids=["purged", "no library", "cut short", "a changed byte"],
)
def test_a_damaged_entry_is_built_again(entries, damage, tmp_path):
    for name, content in entries.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        if (left := damage(name, content)) is not None:
            (tmp_path / name).write_bytes(left)
    assert cost(tmp_path) == approx(2)
    assert {path.relative_to(tmp_path) for path in tmp_path.glob("fbcontrol/*/*")} == set(entries)


def test_the_key_covers_the_compiler_basix_and_ffcx(monkeypatch, tmp_path):
    compiler, toolchains = tmp_path / "cc", {cache.toolchain()}
    monkeypatch.setenv("CC", str(compiler))
    for version in (1, 2):
        compiler.write_text(f"#!/bin/sh\necho cc {version}\n")
        compiler.chmod(0o755)
        toolchains.add(cache.toolchain.__wrapped__())
    for library in (basix, ffcx):
        monkeypatch.setattr(library, "__version__", "9.9")
        toolchains.add(cache.toolchain.__wrapped__())
    assert len(toolchains) == 5


@pytest.mark.parametrize(("version", "status"), [("0.10.0", 1), ("0.12.0.dev0", 0)])
def test_an_untested_dolfinx_is_named(version, status):
    program = f"import mpi4py.MPI, dolfinx; dolfinx.__version__ = {version!r}; import fbcontrol"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == status and version in done.stderr and "0.11" in done.stderr


def test_the_environment_chooses_the_assembler():
    program = "from fbcontrol.assembly.kernels import Compiler; print(Compiler.use_lanes)"
    environment = os.environ | {"FBCONTROL_ASSEMBLER": "dolfinx"}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment) == b"False\n"
