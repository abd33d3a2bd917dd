"""Frames that travel as far as a cell is wide, as those of OPS's own examples do."""

import numpy as np
import openpathsampling as paths
import pytest
from systems import assert_agrees, double_well, simulate, topics, well_truth

import ops_milestoning as ms
from ops_milestoning.models.setup import Setup

STRIDE = 8  # a frame then travels 0.16 at the thermal speed
FINE = np.linspace(-0.8, 0.8, 21)


def header_of(simulation):
    with simulation.open_archive() as archive:
        return archive.header


@pytest.mark.parametrize("kind", ["levels", "anchors", "volumes"])
def test_visits_that_frames_leap_over_do_not_lengthen_the_mfpt(kind):
    setup, x = double_well(levels=FINE, n_steps_per_frame=STRIDE), ms.PositionCV("x", 0)
    if kind == "anchors":
        anchors = ms.VoronoiMilestones([x], np.linspace(-0.84, 0.84, 22)[:, None])
        setup = Setup(ms.MilestoningNetwork(anchors, "0_1", "20_21"), setup.engine, setup.snapshot)
    if kind == "volumes":
        shells = [paths.CVDefinedVolume(x, -np.inf, level) for level in FINE[:-1]]
        network = ms.MilestoningNetwork(shells, shells[0], paths.CVDefinedVolume(x, 0.8, np.inf))
        setup = Setup(network, setup.engine, setup.snapshot)
    result = ms.analyze(simulate(setup, None, None, goal={"budget": 3e6}))
    assert_agrees(result, *well_truth(stride=STRIDE), precise_to=0.04)
    assert topics(result) <= {"short lifetimes"}


def test_a_restraint_that_frames_step_over_is_warned_of():
    setup = double_well(levels=FINE[::4], n_steps_per_frame=STRIDE)
    assert "coarse frames" in topics(ms.analyze(simulate(setup, starts=ms.StartSampling(0.1))))
    assert "coarse frames" not in topics(ms.analyze(simulate(setup)))


@pytest.mark.parametrize(("method", "kind"), [(ms.LPT(), "restrained"), (ms.BI(3), "roaming")])
def test_leaps_are_warned_of_where_they_bias_a_count(method, kind):
    setup = double_well(levels=FINE[::4], n_steps_per_frame=STRIDE + 2)
    result = ms.analyze(simulate(setup, method, starts=ms.StartSampling(kind=kind)))
    assert result.counted is not None
    assert "skipped cells" in topics(result)


def test_any_engine_gets_a_restraint_as_wide_as_a_frame_travels():
    def width(stride, method=None):
        setup = double_well(n_steps_per_frame=stride)
        options = {"fast": False, "counting": False, "starts": ms.StartSampling(spacing=2)}
        return header_of(simulate(setup, method, 2, **options)).least_width

    assert 0.1 < width(STRIDE) < 0.3
    assert width(1) == width(STRIDE, ms.CM()) == 0


def test_workers_and_later_runs_use_the_same_wide_restraint(tmp_path):
    setup = double_well(levels=FINE[::2], n_steps_per_frame=STRIDE)
    results = []
    for workers in (1, 2):
        for samples in (50, 100):
            run = simulate(setup, None, samples, file=tmp_path / f"{workers}.db", workers=workers)
        results.append(ms.analyze(run).mfpt)
    assert header_of(run).least_width > 0.16
    assert results[0] == pytest.approx(results[1])
