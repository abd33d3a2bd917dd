"""What a release made public stays so. `data/interfaces/record.py` says how to record one."""

import runpy

import pytest
from systems import DATA

import ops_milestoning as ms

FOLDER = DATA / "interfaces"
RELEASES = ("0658b2e", "1bbb5c9", "e65fd58")
# Only `hitting_points` can call this constructor, whose first argument is of a private type. The
# two releases have different arguments in this position, so that no signature could keep both.
NOT_KEPT = {
    "argument HittingPoints.__init__(codec)",
    "argument HittingPoints.__init__(codec) at position 3",
}


def recorded(release):
    return set((FOLDER / f"{release}.txt").read_text().splitlines())


def test_nothing_that_was_released_is_missing(tmp_path):
    released = set().union(*map(recorded, RELEASES))
    names = {item.removeprefix("name ") for item in released if item.startswith("name ")}
    listing = runpy.run_path(str(FOLDER / "record.py"))["listing"]
    present = listing(tmp_path, names, with_borrowed=True)
    assert sorted(released - present - NOT_KEPT) == []


@pytest.mark.parametrize("release", RELEASES)
def test_each_listing_holds_every_kind_of_item(release):
    kinds = {item.split()[0] for item in recorded(release)}
    assert kinds >= {"name", "attribute", "instance", "argument", "flag", "json"}


@pytest.mark.parametrize(
    "kind", [ms.LPT, ms.BI, ms.CM, ms.ExM, ms.LocalIteration, ms.LongC, ms.LongR]
)
def test_needs_reversal_has_its_released_values(kind):
    expected = kind in (ms.LPT, ms.BI)
    assert kind.needs_reversal is expected
    assert kind().needs_reversal is expected
    assert "needs_reversal" not in kind().describe()
