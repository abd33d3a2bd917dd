"""What a survey needs of a molecule: candidates, heat, and a bias on several CVs."""

import mdtraj
import numpy as np
import openmm
import openpathsampling as paths
import pytest
from molecules import dipeptide, langevin, phi_setup, unbinding
from openmm import unit

import ops_milestoning as ms
from ops_milestoning.dynamics.candidates import candidates_of
from ops_milestoning.dynamics.molecular.integrators import copy_of
from ops_milestoning.geometry.cells import gap, off_centre
from ops_milestoning.kinetics.legs import Restraint
from ops_milestoning.models.deca_alanine import deca_alanine
from ops_milestoning.simulation.axes import spanning
from ops_milestoning.starts.choice import Samplers, choose_backend
from ops_milestoning.starts.lattice import Lattice
from ops_milestoning.starts.sampling import Walker
from ops_milestoning.starts.tempering import soften, solute_atoms, tempering_of
from ops_milestoning.starts.travel import travels_of
from ops_milestoning.study.header import Axis, Header, Placement


def backend_for(setup, milestones=None, **options):
    milestones = milestones or setup.network.milestones
    backend = choose_backend(milestones, setup.engine, setup.snapshot, **options)
    backend.reseed(np.random.SeedSequence(1))
    return backend, backend.state_of(setup.snapshot)


@pytest.mark.parametrize("platform", [None, "Reference"])
def test_a_restraint_too_stiff_for_the_time_step_still_holds_its_walker(platform):
    """Phi travels several of these widths in a step, which no integrator can follow."""
    backend, state = backend_for(phi_setup(), platform=platform)
    travel = travels_of(backend, state)[0] / backend.steps_per_frame
    values = backend.values(state[None])[0]
    restraint = Restraint(0, 1, travel / 4, offset=gap(backend.cells, 0, 1, values))
    states, _ = Samplers(backend).get().run(Walker(state), restraint, 20, 200)
    offsets = [off_centre(backend.cells, restraint, own) for own in backend.values(states)]
    assert np.abs(offsets).max() < 5 * restraint.width


def test_a_peptides_candidates_are_its_backbone_dihedrals_as_mdtraj_measures_them():
    setup = deca_alanine()
    backend, state = backend_for(setup, platform="Reference")
    candidates = candidates_of(backend, state, setup.network.milestones.cvs)
    names = [feature.name for feature in candidates.features]
    # The caps belong to the end residues, so MDTraj finds no first phi and no last psi.
    assert names == ["the backbone's phi"] * 9 + ["the backbone's psi"] * 9
    frame = mdtraj.Trajectory(setup.snapshot.xyz, setup.engine.topology.mdtraj)
    expected = np.hstack([mdtraj.compute_phi(frame)[1], mdtraj.compute_psi(frame)[1]])
    np.testing.assert_allclose(candidates.values(backend, state[None]), expected, atol=1e-4)


def energy_of(system, positions):
    platform = openmm.Platform.getPlatformByName("Reference")
    context = openmm.Context(system, langevin(), platform)
    context.setPositions(positions)
    return context.getState(getEnergy=True).getPotentialEnergy()._value


def test_softening_divides_a_solutes_torsions_and_nonbonded_energy_by_the_heat():
    model = dipeptide()
    softened = copy_of(model.system)
    soften(softened, set(range(22)), heat=4)
    without = copy_of(model.system)
    soften(without, set(range(22)), heat=1e30)
    whole, soft, stiff = (energy_of(s, model.positions) for s in (model.system, softened, without))
    assert abs(whole - stiff) > 10
    assert soft - stiff == pytest.approx((whole - stiff) / 4)


def test_in_water_only_the_solute_is_heated():
    setup = phi_setup(explicit=True)
    backend, state = backend_for(setup, platform="CPU")
    assert solute_atoms(backend) == set(range(22))
    assert tempering_of(backend) == ("the solute's 22 atoms", pytest.approx(2))
    placement = Placement(axes=(spanning(Axis(source="states", period=2 * np.pi), 0, 0, 1),))
    lattice = Lattice(placement, backend.milestones.partition)
    roamer = Samplers(backend).roamer
    roamer.frame_cost = 5
    roamer.roam_heated(backend.thermalise(state)[None], lattice.bias(lattice.flat_heights), 1, 2.0)
    (context,) = roamer._contexts.values()
    assert context.integrator.getTemperature() / unit.kelvin == pytest.approx(500)
    charges = [
        next(f for f in system.getForces() if isinstance(f, openmm.NonbondedForce))
        for system in (setup.engine.system, context.system)
    ]
    for atom, factor in ((4, 2**-0.5), (22, 1)):
        own, heated = (force.getParticleParameters(atom)[0]._value for force in charges)
        assert heated == pytest.approx(factor * own)


@pytest.mark.parametrize("platform", [None, "Reference"], ids=["compiled", "OpenMM"])
def test_heat_raises_the_kinetic_energy_of_a_small_molecule(platform):
    setup = phi_setup(langevin(kelvin=300))
    backend, state = backend_for(setup, platform=platform)
    placement = Placement(axes=(spanning(Axis(source="states", period=2 * np.pi), 0, 0, 1),))
    lattice = Lattice(placement, backend.milestones.partition)
    start = backend.thermalise_all(np.array([state] * 2))
    roamer = Samplers(backend).roamer
    journey = roamer.roam_heated(start, lattice.bias(lattice.flat_heights), 150, 3.0)
    speeds = journey.states[:, 70:, 66:132].reshape(-1, 22, 3)
    freedom = 63 - setup.engine.system.getNumConstraints()
    heat = (speeds**2 / backend.inverse_masses).sum(axis=(1, 2)).mean() / freedom / backend.kt
    assert 2.4 < heat < 3.6


@pytest.mark.parametrize("n_cvs", [2, 3])
def test_the_table_and_openmms_spline_are_the_formula_on_periodic_and_open_cvs(n_cvs):
    setup = phi_setup()
    cvs = [ms.DistanceCV("r", [4, 16]), setup.network.milestones.cvs[0], ms.AngleCV("a", [4, 6, 8])]
    ranges = [(0.0, 0.3, 0.6), (2 * np.pi, 0, 0), (0.0, 1.8, 2.4)]
    axes = [spanning(Axis(source="", period=p), low, high, n_cvs) for p, low, high in ranges]
    axes = axes[:n_cvs]
    anchors = [[axis.first + step * axis.step for axis in axes] for step in range(3)]
    milestones = ms.VoronoiMilestones(cvs[:n_cvs], anchors, scales=[axis.step for axis in axes])
    backend, state = backend_for(setup, milestones, platform="Reference")
    lattice = Lattice(Placement(axes=tuple(axes)), milestones.partition)
    rng = np.random.default_rng(0)
    bias = lattice.bias(rng.normal(size=len(lattice.is_free)))

    roamer = Samplers(backend).roamer
    journey = roamer.roam(backend.thermalise(state)[None], np.zeros(0), bias, 20)
    formula = -bias.split(journey.values[0])[0]
    assert np.ptp(formula) > 0.3
    np.testing.assert_allclose(bias.energies(journey.values[0]), formula, atol=0.05)
    (context,) = roamer._contexts.values()
    for frame, expected in zip(journey.states[0], formula, strict=True):
        context.load(frame)
        energy = context.energy(backend.wiring.free_groups[0]) / backend.kt
        assert energy == pytest.approx(expected, abs=0.05)


def test_an_unbinding_from_two_states_has_a_wall_and_an_absorbing_product():
    """The product's range has an upper bound, as OPS scripts often give it.

    The pair moves 0.01 nm in a step, and would leap over a wall among the usual 41 centres.
    """
    setup = unbinding()
    r = setup.network.milestones.cvs[0]
    ends = paths.CVDefinedVolume(r, 0, 0.4), paths.CVDefinedVolume(r, 0.7, 100)
    simulation = ms.MilestoningSimulation(
        None, ms.MilestoningNetwork.between(*ends), *setup[1:3], seed=1, workers=1, progress=False
    )
    simulation.run(budget=6e5)
    simulation.run(budget=8e5)
    with simulation.open_archive() as archive:
        assert {(h.absorbing, h.placement.wall) for h in archive.of_kind(Header)} == {(True, 1)}
        assert 0.015 < archive.header.placement.axes[0].step < 0.035
    result = ms.analyze(simulation)
    assert result.round_trips > 20
    assert result.k_off.value == pytest.approx(1e12 / result.mfpt)
