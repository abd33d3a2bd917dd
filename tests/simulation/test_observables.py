"""k_on, k_off, the binding free energy and the permeability, against Smoluchowski's equation."""

import json
from pathlib import Path

import numpy as np
import pytest
from bulk_systems import Site, Slab
from commands import cli_json, refusal
from openmm import unit
from systems import LARGEST_ERROR, SIGMAS, double_well, log_error, simulate, well_energy

import ops_milestoning as ms
from ops_milestoning.analysis.binding import _outer_resistance
from ops_milestoning.study.header import Pair

WELL = Site(depth=5)


def assert_near(value, interval, truth, precise_to=LARGEST_ERROR):
    error = log_error(interval)
    assert error < precise_to
    assert abs(np.log(value / truth)) < SIGMAS * error, (value, truth, error)


def assert_binds_as(result, truth):
    for name in ("k_on", "k_off", "diffusion_constant"):
        assert_near(*getattr(result, name), truth[name])
    energy, (low, high) = result.binding_free_energy
    assert_near(np.exp(-energy), np.exp([-high, -low]), truth["constant"], precise_to=0.25)


def assert_follows(profile, energy):
    """The band holds the truth in most bins, and is narrow enough for that to mean something."""
    truth = energy(profile["position"].to_numpy())
    assert ((profile["low"] < truth) & (truth < profile["high"])).mean() > 0.6
    assert np.abs(profile["free_energy"] - truth).median() < 0.3
    assert (profile["high"] - profile["low"]).median() < 1.5


def topics(result, are_warnings=True):
    return {finding.topic for finding in result.diagnostics if finding.is_warning == are_warnings}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    file = tmp_path_factory.mktemp("binding") / "pair.db"
    simulate(WELL.setup(edge=4.2), samples=None, file=file, goal={"budget": 8e5})
    return file


def test_a_diffusion_limited_site_gives_what_smoluchowski_says(study):
    result = ms.analyze(study)
    assert_binds_as(result, WELL.truth())
    assert result.k_off.value < 0.6 / (result.residence_time / unit.second)
    constant = np.exp(-result.binding_free_energy.value)
    assert result.k_on.value / result.k_off.value == pytest.approx(constant)
    assert not topics(result) & {"bulk", "weak binding", "charges"}
    assert_follows(result.free_energy_profile(), WELL.energy)


def test_the_observables_are_in_every_output(study):
    printed = cli_json("analyze", study, "--report", "pair.html")
    result = ms.analyze(study)
    for name in ("k_on", "k_off", "binding_free_energy"):
        assert printed[name] == json.loads(json.dumps(getattr(result, name)._asdict()))
    assert printed["permeability"] is None
    profile = result.free_energy_profile()
    assert printed["free_energy_profile"]["high"] == profile["high"].tolist()
    for text in (str(result), Path("pair.html").read_text()):
        assert all(words in text for words in ("/(M s)", "at 1 M", "that come back"))
    (panel,) = (axes for axes in result.plot().axes if axes.get_title() == "Free energy / kT")
    assert panel.lines[0].get_ydata() == pytest.approx(profile["free_energy"])
    assert panel.collections


def test_a_given_diffusion_constant_replaces_the_measured_one(study):
    measured = ms.analyze(study)
    fast = ms.analyze(study, diffusion_constant=1e6 * unit.centimeter**2 / unit.second)
    assert fast.k_off.value == pytest.approx(1 / (measured.residence_time / unit.second))
    assert fast.binding_free_energy == measured.binding_free_energy
    assert "diffusion" in topics(fast)
    same = cli_json("analyze", study, "--diffusion-constant", measured.diffusion_constant.value)
    assert same["k_on"]["value"] == pytest.approx(measured.k_on.value)
    assert log_error(same["k_on"]["interval"]) < log_error(measured.k_on.interval)
    assert "positive" in refusal("analyze", study, "--diffusion-constant", -1)
    with pytest.raises(ms.MilestoningError, match="unit"):
        ms.analyze(study, diffusion_constant=1 * unit.nanometer)


def test_another_product_has_no_k_on(study):
    result = ms.analyze(study, product="4_5")
    assert result.k_on.value is None
    assert result.k_off.value == pytest.approx(1 / (result.residence_time / unit.second))


def test_restrained_walkers_give_the_same_through_the_chain():
    site = Site(depth=3, step=0.04)
    setup = site.setup(kind="restrained", spacing=20, equilibration=2)
    result = ms.analyze(simulate(setup, samples=None, goal={"budget": 8e5}))
    assert result.round_trips is None
    assert_binds_as(result, site.truth())
    assert "weak binding" in topics(result)


def test_a_product_inside_the_well_gives_one_over_the_mfpt_and_says_so():
    result = ms.analyze(simulate(WELL.setup(product=1.0), samples=None, goal={"budget": 1e5}))
    assert result.k_off.value == pytest.approx(1 / (result.residence_time / unit.second))
    assert result.to_dict()["k_on"] is result.to_dict()["binding_free_energy"] is None
    assert "bulk" in topics(result)
    assert "1/MFPT" in str(result)


def test_the_way_in_from_infinity_is_debyes():
    """For U = -1/r and D = 1, a sphere of radius 0.5 has the rate 4 pi / (1 - exp(-2))."""
    radii = 0.5 * np.array([0.5, 1, 2, 1e4])
    pair = Pair(
        product_radius=0.5,
        radii=tuple(radii),
        energies=tuple(-1 / radii),
        box_curvature=0,
        open_share=1,
        short_range_energy=0,
        is_exact=True,
        modelled_energy=0,
        is_restrained=False,
    )
    assert 1 / _outer_resistance(pair, overshoot=0) == pytest.approx(14.533, rel=1e-3)


def test_only_passages_through_a_skewed_membrane_count():
    slab = Slab(height=3, skew=3, step=0.06)
    result = ms.analyze(
        simulate(slab.setup(end=1.1, edge=3.2), samples=None, goal={"precision": 0.15})
    )
    assert_near(*result.permeability, slab.truth(end=1.1), precise_to=0.3)
    assert result.to_dict()["permeability"]["value"] == result.permeability.value
    assert "cm/s" in str(result)
    assert_follows(result.free_energy_profile(), slab.energy)
    assert abs(result.routes[0].cvs["z"]) == 1.1, "most passages go round the box"


def test_ends_inside_the_membrane_give_no_permeability():
    result = ms.analyze(
        simulate(Slab(step=0.06).setup(0.4, 2.4), samples=None, goal={"budget": 3e5})
    )
    assert result.permeability.value is None
    assert any("not in the bulk" in warning for warning in result.warnings)


def test_a_toy_has_a_profile_but_nothing_with_a_unit():
    study = simulate(double_well(), samples=1000)
    result = ms.analyze(study)
    lowest = well_energy(np.linspace(0, 2, 201), 4.0).min()
    profile = result.free_energy_profile().query("abs(position) < 1.2")
    assert (
        profile["free_energy"] - well_energy(profile["position"], 4.0) + lowest
    ).abs().max() < 0.4
    assert result.k_on.value is result.permeability.value is None
    with pytest.raises(ms.MilestoningError, match="two molecules"):
        ms.analyze(study, diffusion_constant=1)
