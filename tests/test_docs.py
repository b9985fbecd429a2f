"""The code in the manual runs."""

import re
from pathlib import Path

import pytest

import fbcontrol as fb
from fbcontrol.model.variables import Variable
from fbcontrol.sweep.stages import Frame
from meshes import box

ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("page", ["docs/tutorial.md", "docs/fitting.md", "README.md"])
def test_the_code_runs_and_lowers_its_cost(page, tmp_path, monkeypatch):
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.S)
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(blocks), names)
    assert names["result"].cost < 0.01 * names["result"].initial_cost


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_examples_for_developers_are_right():
    page, names = (ROOT / "docs/architecture.md").read_text(encoding="utf-8"), {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), names)
    assert names["gradient"]["c"] == pytest.approx([0.1 * 1.1])  # τ times the new length.

    x, y = Variable("x", 1), Variable("y", 1)
    stage, frame, dots, bars, second = names["Square"](x, y), Frame(1), {x: 5.0}, {y: 7.0}, {}
    x.set(3.0)
    stage.forward(frame)
    stage.tangent(frame, dots)
    frame.multipliers = stage.adjoint(frame, bars)
    stage.curvature(frame, second)
    assert (y.value, dots[y], bars[x], second[x]) == (9, 30, 42, 70)

    def losses(m):
        m.final_cost(names["heat_loss"](m, m.x[0], 1, 2, ("middle", "front")))

    assert fb.Problem(losses, box(), dt=1, steps=1).cost() == pytest.approx(3)
