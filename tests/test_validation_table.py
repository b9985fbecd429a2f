"""The validation runner's table and exit status."""

import pytest
from comparison import Comparison
from run import main

import fbcontrol as fb


def tangle():
    raise fb.RunError("The mesh tangled.")


CASES = {
    "good-radius": lambda: [Comparison("radius", 2.002, 2.0, 0.005)],
    "good-drift": lambda: [Comparison("drift", 2e-6, 0.0, 1e-5)],
    "off": lambda: [Comparison("radius", 2.02, 2.0, 0.005)],
    "nan": lambda: [Comparison("radius", float("nan"), 2.0, 0.005)],
    "tangle": tangle,
}


def test_cases_are_chosen_by_the_beginning_of_their_names(capsys):
    assert main(CASES, ["good"]) == 0
    assert capsys.readouterr().out.splitlines()[2:] == [
        "| good-radius | radius | 2.002 | 2 | 0.1% | 0.5% | ok |",
        "| good-drift | drift | 2e-06 | 0 | 2.0e-06 | 1e-05 | ok |",
    ]


@pytest.mark.parametrize("names", [["off"], ["nan"], ["tangle"], []])
def test_a_miss_gives_status_1(names):
    assert main(CASES, names) == 1


def test_an_unknown_name_is_bad_input(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(CASES, ["god"])
    assert "good-radius" in capsys.readouterr().err
