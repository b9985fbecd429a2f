"""The code in the manual runs, its links lead somewhere, and its reference is complete."""

import re
import shlex
import subprocess
import sys
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

import pytest
import stefan
from release.surface import DEMOS, names

import fbcontrol as fb
from fbcontrol.cli.arguments import parse_arguments
from fbcontrol.model.variables import Variable
from fbcontrol.sweep.stages import Frame
from meshes import box

ROOT = Path(__file__).parents[1]
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.S | re.M)


def blocks(page, language="python"):
    return [code for kind, code in FENCE.findall(PAGES[page]) if kind == language]


def prose(page):
    return FENCE.sub("", PAGES[page])


def recipes():
    """Each recipe with the first block alone, as its page promises."""
    first, *sections = re.split(r"^## ", PAGES["recipes.md"], flags=re.M)
    return {
        own.partition("\n")[0]: [code for _, code in FENCE.findall(first + own)] for own in sections
    }


SCRIPTS = {
    page: blocks(page) for page in PAGES if blocks(page) and page != "recipes.md"
} | recipes()


def run(title):
    found = {"__name__": "__main__"}
    exec(compile("\n".join(SCRIPTS[title]), title, "exec"), found)
    return found


@pytest.fixture(autouse=True)
def checkout(tmp_path, monkeypatch):
    (tmp_path / "meshes").symlink_to(ROOT / "meshes")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["mine.py", "--no-plots"])


TESTED_BELOW = {"architecture.md", "feedback.md", "Feedback", "gallery.md"}


@pytest.mark.parametrize("title", [title for title in SCRIPTS if title not in TESTED_BELOW])
def test_the_code_runs(title):
    run(title)
    if "fb.main(" in SCRIPTS[title][-1]:
        summary = fb.load("results/mine").summary
        assert summary["cost"] < 0.05 * summary["initial_cost"]


def test_the_first_rung_is_its_demo_and_the_papers_problem():
    assert SCRIPTS["gallery.md"][0] in (ROOT / "demos/melt.py").read_text(encoding="utf-8")
    problem = fb.Problem(run("gallery.md")["melt"], stefan.squares(16), dt=0.01, steps=30)
    assert problem.cost(10.0) == pytest.approx(0.064733270337685, rel=1e-10)


def test_the_feedback_recipe_runs_and_its_controller_drives_a_plant():
    recipe, page, written, clock = run("Feedback"), run("feedback.md"), {}, [0]

    def sleep(_):
        clock[0] += 60

    def read(name):
        return recipe["loop"].simulation.observables[name][clock[0] // 60]

    page["time"] = SimpleNamespace(monotonic=lambda: clock[0], sleep=sleep)
    controller = fb.Controller(recipe["model"], 900, horizon="shrinking", **recipe["sensing"])
    page["drive"](controller, read, lambda controls: written.update({clock[0]: controls["q"]}))
    assert list(written) == list(range(0, 3600, 60))
    assert written[2700] == pytest.approx(recipe["loop"].controls["q"][44], rel=0.1)


def test_the_examples_for_developers_are_right():
    found = run("architecture.md")
    assert found["gradient"]["c"] == pytest.approx([0.1 * 1.1])  # τ times the new length.

    x, y = Variable("x", 1), Variable("y", 1)
    stage, frame, dots, bars, second = found["Square"](x, y), Frame(1), {x: 5.0}, {y: 7.0}, {}
    x.set(3.0)
    stage.forward(frame)
    stage.tangent(frame, dots)
    frame.multipliers = stage.adjoint(frame, bars)
    stage.curvature(frame, second)
    assert (y.value, dots[y], bars[x], second[x]) == (9, 30, 42, 70)

    def losses(m):
        m.final_cost(found["heat_loss"](m, m.x[0], 1, 2, ("middle", "front")))

    assert fb.Problem(losses, box(), dt=1, steps=1).cost() == pytest.approx(3)


@pytest.mark.parametrize("page", PAGES)
def test_no_code_escapes_the_tests(page):
    """Shell blocks install things, so they are only parsed. Text blocks are output or data."""
    assert {kind for kind, _ in FENCE.findall(PAGES[page])} <= {"python", "sh", "text"}
    assert re.findall(r"\n\n {4}\S.*", prose(page)) == []
    for code in blocks(page, "sh"):
        assert page in ("README.md", "install.md")
        subprocess.run(["bash", "-n", "-c", code], check=True)
    for target in re.findall(r"(?:^|`)make (\w+)", PAGES[page], re.M):
        assert re.search(rf"^{target}:", (ROOT / "Makefile").read_text(), re.M)
    for demo, flags in re.findall(r"python demos/([a-z]\w+)\.py([^`]*)`", PAGES[page]):
        settings = getattr(import_module(demo), "Settings", fb.Settings)()
        arguments = parse_arguments(shlex.split(flags), settings, Path(demo), None)
        assert all(hasattr(settings, own.partition("=")[0]) for own in arguments.assignments)


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    folder = ROOT if page == "README.md" else ROOT / "docs"
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        assert (folder / file).exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", prose(Path(file or page).name), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", own).lower().replace(" ", "-") for own in titles
            ]


def test_the_readme_leads_to_every_page_and_the_gallery_has_every_demo():
    assert [page for page in PAGES if f"(docs/{page}" not in PAGES["README.md"]] == ["README.md"]
    assert sorted(re.findall(r"^## (\w+)", PAGES["gallery.md"], re.M)) == DEMOS
    pictures = {path.name for path in (ROOT / "docs/pictures").iterdir()}
    assert pictures == set(re.findall(r"pictures/([\w.]+)\)", "".join(PAGES.values())))


def test_every_public_name_is_in_the_reference():
    listed = set(re.findall(r"\w+", " ".join(re.findall(r"`([^`]+)`", prose("api.md")))))
    words = {name: re.findall(r"\w+", name.removesuffix(".__call__"))[-1] for name in names()}
    assert [name for name, word in words.items() if word not in listed] == []
