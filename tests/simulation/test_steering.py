"""Start structures from a user's steered MD, and what our own steering does to a receptor."""

import input_files as ring
import mdtraj
import numpy as np
import openmm
import pytest
from molecules import network_of

import ops_milestoning as ms
from ops_milestoning.study.header import STUDY
from ops_milestoning.study.records import CARRIED, DrawnShots, Roam, Seed

LEVELS = [0.1, 0.2, 0.3, 0.4]
HEIGHTS = np.linspace(0, 0.45, 19)
HOST = list(range(ring.RING))


def periodic_ring(**options):
    """A plain cut-off is far faster than PME on the Reference platform."""
    system = ring.system(cutoff=1.0, **options)
    system.getForce(2).setNonbondedMethod(openmm.NonbondedForce.CutoffPeriodic)
    return system


def state_of(system, positions):
    return ring.context_of(system, positions).getState(getPositions=True)


def pulled(heights=HEIGHTS):
    """Frames in which the guest rises out of the ring."""
    frames = np.repeat(ring.positions()[None], len(heights), axis=0)
    frames[:, -1] = frames[:, HOST].mean(axis=1) + np.outer(heights, [0, 0, 1])
    return frames


def as_trajectory(frames, edge=ring.EDGE):
    topology = mdtraj.Topology.from_openmm(ring.topology())
    lengths, angles = (np.full((len(frames), 3), value) for value in (edge, 90))
    return mdtraj.Trajectory(frames, topology, unitcell_lengths=lengths, unitcell_angles=angles)


def study(steered=None, system=None, network=None, **starts):
    system = system or periodic_ring()
    network = network or network_of(ms.LevelMilestones(ms.DistanceCV("r", [HOST, 8]), LEVELS))
    return ms.MilestoningSimulation.from_openmm(
        None,
        network,
        system,
        openmm.LangevinMiddleIntegrator(300, 5, 0.004),
        ring.topology(),
        state_of(system, ring.positions()),
        steered=steered,
        starts=ms.StartSampling(**{"spacing": 40, "equilibration": 2, "chains": 1} | starts),
        seed=1,
        workers=1,
        progress=False,
    )


def seeds_of(simulation):
    """Each seed's record, positions and box."""
    with simulation.open_archive() as archive:
        seeds = archive.of_kind(Seed)
        rows = [archive.array(seed.key, CARRIED)[0, :-1].reshape(-1, 3) for seed in seeds]
    return [(seed, row[:9], row[-3:]) for seed, row in zip(seeds, rows, strict=True)]


def wrapped_xtc():
    """As GROMACS writes it at constant pressure: another box, which cuts the molecules."""
    edge = 1.01 * ring.EDGE
    frames = pulled() + 0.01 * pulled()[:, HOST].mean(axis=1, keepdims=True)
    as_trajectory((frames - 2.1) % edge, edge).save("smd.xtc")
    return "smd.xtc"


def states_and_files():
    states = [state_of(periodic_ring(), frame) for frame in pulled()]
    names = ring.write({"last.xml": openmm.XmlSerializer.serialize(states[16])})
    return (source for source in [states[:16], names])


@pytest.mark.parametrize(
    "steered", [wrapped_xtc, states_and_files, lambda: as_trajectory(pulled())]
)
def test_each_milestone_takes_its_nearest_frame_whole_and_in_the_studys_box(steered):
    simulation = study(steered(), kind="restrained")
    simulation.run(2)
    seeds = seeds_of(simulation)
    for level, (seed, positions, box) in zip(LEVELS[:-1], seeds, strict=True):
        assert seed.cost == 0
        assert seed.distortion < 0.002
        distance = np.linalg.norm(positions[8] - positions[HOST].mean(axis=0))
        assert distance == pytest.approx(level, abs=0.006)
        np.testing.assert_allclose(box, ring.EDGE * np.eye(3))


def test_half_of_the_roaming_walkers_start_along_the_steered_path():
    simulation = study(as_trajectory(pulled()), spacing=400)
    simulation.run(8)
    with simulation.open_archive() as archive:
        sources = [batch.source for batch in archive.of_kind(Roam) if batch.index == 0]
    assert set(sources[::2]) == {STUDY}
    assert set(sources[1::2]) == {"seed/0_1", "seed/1_2", "seed/2_3"}


def test_milestones_that_the_steered_md_missed_are_named_and_reached(caplog):
    simulation = study(as_trajectory(pulled([0.0, 0.09])), kind="restrained")
    simulation.run(2)
    assert "No steered frame lies beside 1_2, 2_3" in caplog.text
    assert [seed.face for seed in relaxed_seeds(simulation)] == [(1, 2), (2, 3)]


def test_a_receptor_that_the_users_steering_bent_is_warned_of(caplog):
    frames = pulled()
    frames[HEIGHTS > 0.26, :8, 2] += 0.25 * np.cos(np.pi * np.arange(8) / 2) * 1.3
    simulation = study(as_trajectory(frames), kind="restrained")
    simulation.run(8)
    assert "steered frames for 2_3 have a receptor" in caplog.text
    warnings = [
        text for text in ms.analyze(simulation, partial=True).warnings if "distorted" in text
    ]
    assert len(warnings) == 1
    assert "on 2_3: around the ligand it is up to 0.23 nm" in warnings[0]


def relaxed_seeds(simulation):
    return [seed for seed, _, _ in seeds_of(simulation) if seed.relaxation is not None]


def test_our_steering_relaxes_until_the_receptor_is_in_shape_or_says_that_it_is_not():
    stiff = study(kind="restrained")
    floppy_ring = periodic_ring(angle_constant=0.0)
    floppy_ring.getForce(0).setBondParameters(0, 0, 1, 2.0, 100)  # It opens for good.
    floppy = study(system=floppy_ring, kind="restrained")
    for simulation, rounds, is_distorted in ((stiff, 1, False), (floppy, 5, True)):
        simulation.run(8)
        spacings = min(seed.cost for seed in relaxed_seeds(simulation)) / 40
        assert 20 * rounds < spacings < 20 * (rounds + 1)
        warnings = ms.analyze(simulation, partial=True).warnings
        assert any("receptor distorted" in text for text in warnings) == is_distorted


def test_relaxing_keeps_within_a_small_budget():
    simulation = study(kind="restrained")
    simulation.run(budget=8000)
    assert [0 < seed.relaxation < 20 for seed in relaxed_seeds(simulation)] == [True] * 3


def test_no_steering_waits_for_a_relaxation_and_every_walker_starts_from_one():
    simulation = study(kind="restrained")
    simulation.run(2)
    relaxed = {seed.key for seed in relaxed_seeds(simulation)}
    with simulation.open_archive() as archive:
        assert relaxed.isdisjoint(seed.source for seed in archive.of_kind(Seed))
        assert {batch.source for batch in archive.of_kind(DrawnShots) if batch.fresh} == relaxed


@pytest.mark.parametrize(
    ("steered", "words"),
    [
        (lambda: as_trajectory(pulled()).atom_slice(HOST), "has 8 atoms, but the system 9"),
        (lambda: as_trajectory(pulled(), edge=5.0), "box of a steered frame"),
        (lambda: as_trajectory(pulled([1.5])), "no steered frame lies beside any"),
        (lambda: as_trajectory(pulled([np.nan])), "NaN"),
        (lambda: "lost.dcd", "no file lost.dcd"),
        (lambda: ring.write({"cut.dcd": "CORD"}), "MDTraj cannot read cut.dcd"),
        (pulled, "not ndarray"),
        (list, "no frames"),
    ],
)
def test_unusable_steered_md_is_refused(steered, words):
    with pytest.raises(ms.MilestoningError, match=words):
        study(steered()).run(2)
