"""OpenMM against brute force and the paper: the figures of docs/molecules.md."""

import dataclasses

import mdtraj
import numpy as np
import openmm
from matplotlib.figure import Figure
from molecules import dipeptide, mueller_in_openmm
from systems import log_error, mueller_reference, simulate, table_scores
from validation.keeping import FOLDER, WORKERS, kept

import ops_milestoning as ms
from ops_milestoning.models import alanine_dipeptide as alanine
from ops_milestoning.models.deca_alanine import deca_alanine


def mueller_openmm():
    file, reference = FOLDER / "mueller-openmm.db", mueller_reference(10)
    simulate(mueller_in_openmm(), samples=100, file=file, workers=WORKERS)
    result = ms.analyze(file, partial=True)
    scores = table_scores(result, reference)
    print(scores.groupby(level=1).agg(["count", "mean", "std", "min", "max"]))
    ratios = result.to_dataframe()["lifetime"][reference.index] / reference["lifetime"]
    print(f"lifetimes over the reference: {ratios.mean():.3f} +- {ratios.sem():.3f}\n{result}")


OMEGAS = [(1, 4, 6, 8), (8, 14, 16, 18)]


def _dipeptide_frames(seed, stride):
    """Plain OpenMM and MDTraj: each frame's cell, and whether both peptide bonds are trans."""
    model = dipeptide()
    integrator = openmm.LangevinMiddleIntegrator(alanine.KELVIN, 5, 0.002)
    integrator.setRandomNumberSeed(seed)
    context = openmm.Context(
        model.system, integrator, openmm.Platform.getPlatformByName("Reference")
    )
    context.setPositions(model.positions)
    while True:
        frames = []
        for _ in range(2000):
            integrator.step(stride)
            frames.append(context.getState(getPositions=True).getPositions(asNumpy=True)._value)
        atoms = [alanine.PHI, alanine.PSI, *OMEGAS]
        angles = np.degrees(mdtraj.compute_dihedrals(mdtraj.Trajectory(frames, None), atoms))
        offsets = (angles[:, None, :2] - alanine.ANCHORS + 180) % 360 - 180
        cells, is_trans = (offsets**2).sum(axis=2).argmin(axis=1), np.abs(angles[:, 2:]) > 90
        yield from zip(cells.tolist(), is_trans.all(axis=1).tolist(), strict=True)


@kept
def brute_force(seed, count=25, stride=5):
    """For each passage: its time, the time spent trans, and whether it ended trans."""
    passages, times, cell = [], None, 0
    for now, is_trans in _dipeptide_frames(seed, stride):
        if times is not None:
            times = [times[0] + stride * 0.002, times[1] + stride * 0.002 * is_trans]
        if times is None and {cell, now} == {0, 1}:
            times = [0, 0]
        elif times is not None and {cell, now} == {5, 6}:
            passages, times = [*passages, [*times, is_trans]], None
        if len(passages) == count:
            return passages
        cell = now


def _time_per_passage(times, arrivals):
    """The ratio and its relative error, from one total for each independent trajectory."""
    scatter = times / times.mean() - arrivals / arrivals.mean()
    return times.sum() / arrivals.sum(), scatter.std(ddof=1) / np.sqrt(len(times))


def alanine_dipeptide():
    passages = np.array([brute_force(seed) for seed in range(1, 25)])
    times, trans_times, trans_arrivals = passages.sum(axis=1).T
    truths = {
        "all": _time_per_passage(times, np.full(len(times), passages.shape[1])),
        "trans": _time_per_passage(trans_times, trans_arrivals),
        "cis": _time_per_passage(times - trans_times, passages.shape[1] - trans_arrivals),
    }
    print(f"brute force is cis {1 - trans_times.sum() / times.sum():.1%} of the time")
    for name, (truth, error) in truths.items():
        print(f"brute force, {name}: {truth:.0f} +- {truth * error:.0f} ps")
    files = [FOLDER / f"alanine-{seed}.db" for seed in range(1, 8)]
    for seed, file in enumerate(files, 1):
        setup = alanine.alanine_dipeptide()
        simulate(setup, None, None, seed, file, {"budget": 8e6}, workers=WORKERS)
    for result in map(ms.analyze, [*files, files]):
        print(result)
        for name, (truth, error) in list(truths.items())[:2]:
            score = np.log(result.mfpt / truth) / np.hypot(error, log_error(result.mfpt_interval))
            print(f"{score:+.1f} standard errors from brute force, {name}", flush=True)


DECA_LABELS = [f"{cell}_{cell + 1}" for cell in range(22)]
# From the helix, with a quarter of the demo's spacing.
HASTY = {"helix": True, "spacing": None, "equilibration": 20}


def _deca(name, method, samples, goal=None, helix=False, **starts):
    setup, file = deca_alanine(helix=helix), FOLDER / f"deca-{name}.nc"
    options = {"starts": dataclasses.replace(setup.starts, **starts), "platform": "Reference"}
    simulate(setup, method, samples, file=file, goal=goal, workers=WORKERS, **options)
    return file


def deca_lpt():
    return _deca("lpt", ms.LPT(), 400, **HASTY)


def deca_melted():
    result = ms.analyze(_deca("melted", ms.LPT(), 40), partial=True)
    print(result, result.profile(DECA_LABELS).to_string(), sep="\n")


def deca_bi():
    return _deca("bi", ms.BI(), 10, helix=True, spacing=200, equilibration=10, chains=1)


def deca_long():
    return _deca("long-c", ms.LongC(), None, {"budget": 1.4e7}, **HASTY)


def deca():
    labels = DECA_LABELS
    lengths, lpt = dict(zip(labels, range(13, 35), strict=True)), deca_lpt()
    results = {
        "LPT-M": ms.analyze(lpt, partial=True),
        "LPT-M as published": ms.analyze(lpt, as_published=True, partial=True),
        "BI-M": ms.analyze(deca_bi(), partial=True),
    }
    profiles = {name: result.profile(labels) for name, result in results.items()}
    profiles["Long-C"] = _long_profile(deca_long(), labels)
    figure = Figure(figsize=(11, 4), layout="constrained")
    times, shares = figure.subplots(1, 2)
    for name, profile in profiles.items():
        print(name, results.get(name, ""), profile.to_string(), sep="\n")
        places, rows = (
            profile["milestone"].map(lengths),
            profile[["mfpt", "low", "high"]].astype(float),
        )
        (line,) = times.plot(places, rows["mfpt"], "o-", markersize=3, label=name)
        times.fill_between(places, rows["low"], rows["high"], color=line.get_color(), alpha=0.15)
    times.set(yscale="log", xlabel="distance / Å", ylabel="MFPT from 13 Å / ps")
    times.legend()
    table = results["LPT-M"].to_dataframe()
    print(table[["share_from_reactant", "correlation_time", "force_evaluations"]].to_string())
    shares.plot(list(lengths.values()), table["share_from_reactant"][labels], "o-")
    shares.set(xlabel="distance / Å", ylabel="R")
    figure.savefig(FOLDER / "deca_alanine.png", dpi=90)


def _long_profile(file, labels):
    """As far along as the trajectories got."""
    for label in reversed(labels[1:]):
        try:
            result = ms.analyze(file, product=label)
        except ms.MilestoningError:
            continue
        print(result)
        return result.profile(labels[: labels.index(label) + 1])
    raise AssertionError("no trajectory left the reactant")


CHECKS = (mueller_openmm, alanine_dipeptide, deca_lpt, deca_melted, deca_bi, deca_long, deca)
