"""report.html, as headless Chromium shows it."""

import json
import shutil

import pytest
from launch import stefan_main

from fbcontrol.output.report import page as report_page

NAMES = ("chromium", "chromium-browser", "google-chrome")
CHROMIUM = next(filter(None, map(shutil.which, NAMES)), None)


@pytest.fixture(scope="module")
def browser():
    if CHROMIUM is None:
        pytest.skip("there is no Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=["--disable-gpu"])


@pytest.fixture
def page(browser, saved, tmp_path):
    """The report alone in a folder, with no network."""
    path = shutil.copy(saved.folder / "report.html", tmp_path / "sent.html")
    page, troubles = browser.new_context(offline=True).new_page(), []
    page.on(
        "request",
        lambda own: own.url.startswith(("data:", path.as_uri())) or troubles.append(own.url),
    )
    page.on("console", lambda message: troubles.append(message.text))
    page.on("pageerror", lambda error: troubles.append(error))
    page.goto(path.as_uri())
    yield page
    assert troubles == []


def test_it_has_the_verdict_the_numbers_and_every_picture(page, saved):
    summary, text = saved.summary, page.inner_text("main")
    verdict = {True: "The result holds.", False: "The result does not hold."}
    assert page.inner_text("#verdict h2") == verdict[summary["verification"]["holds"]]
    for number in (summary["cost"], summary["verification"]["time"]["cost"], 0.05):
        assert f"{number:.6g}" in text
    drawn = page.eval_on_selector_all(
        ".picture", "all => all.filter(i => i.naturalWidth > 300).map(i => i.alt)"
    )
    assert sorted(drawn) == ["controls", "history", "observables", "snapshots"]
    page.set_viewport_size({"width": 400, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 400


def test_names_stay_text(page):
    text = page.inner_text("main")
    for name in ("<em>run", "</td></table><h1>$a_b$", "<b>k</b> & co (W/mK)", "<u>hot</u>", "<hr>"):
        assert name in text
    assert page.evaluate("window.hacked") is None
    assert [page.locator(kind).count() for kind in ("h1", "script", "b, em, i, u, hr")] == [1, 1, 0]


def test_the_slider_and_the_button_move_the_domain(page):
    shown, slider = page.locator("#film img:visible"), page.locator("#film input")
    last = shown.screenshot()
    assert page.inner_text("#film output") == "t = 0.4 s"
    slider.press("Home")
    slider.press("ArrowRight")
    assert page.inner_text("#film output") == "t = 0.05 s" and shown.screenshot() != last
    page.click("#film button")
    page.locator("#film output", has_text="t = 0.4").wait_for()
    assert shown.screenshot() == last


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"verification": None}, 'class="open"><h2>The result is not verified.'),
        ({"status": "infeasible"}, 'class="bad"><h2>The constraints are not met.'),
        ({"status": "max_evaluations"}, "has not converged"),
    ],
)
def test_the_verdict_tells_what_is_open(saved, tmp_path, entries, words):
    (tmp_path / "summary.json").write_text(json.dumps(saved.summary | entries))
    assert words in report_page(tmp_path)


def test_a_run_without_pictures_and_a_failed_one_have_a_report(tmp_path):
    assert stefan_main(tmp_path, "check") == 0
    assert "The check passed." in (tmp_path / "report.html").read_text()
    assert stefan_main(tmp_path, "simulate", "--set", "initial=-1e4") == 1
    assert "The run failed." in (tmp_path / "report.html").read_text()
