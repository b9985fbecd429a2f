"""Each demo still solves the problem that it solved in a release."""

import pytest
from record import RELEASES, demo_cost, recorded

COSTS = {
    f"{release.name}-{entry['demo']}-{entry['control']}": entry
    for release in RELEASES
    for entry in recorded(release, "costs")
}


@pytest.mark.parametrize("name", COSTS)
def test_the_cost_at_the_first_guess(name):
    entry = COSTS[name]
    cost, _ = demo_cost(entry["demo"], entry["control"])
    assert cost == pytest.approx(entry["cost"], rel=0, abs=entry["accuracy"])
