"""k_on, k_off, the binding constant and the permeability in OpenMM: see docs/observables.md."""

import math

import numba
import numpy as np
import openmm
import pandas as pd
from bulk_systems import MOLAR, Site, Slab, Solvated, Tunnel
from systems import simulate
from validation.keeping import WORKERS, kept

import ops_milestoning as ms

# Each case is a system and the arguments of its set-up.
SITES = {
    "well": (Site(depth=5), {"product": 2.0}),
    "well_further": (Site(depth=5), {"product": 3.0, "edge": 6.2}),
    "sphere": (Site(), {"product": 1.5}),
    "charges": (Site(charge=1), {"product": 1.5, "edge": 3.1, "uses_ewald": True}),
}
SLABS = {
    "skewed": (Slab(skew=4), {}),
    "ballistic": (Slab(friction=0.05), {}),
    "symmetric": (Slab(), {"edge": None}),
}
CASES = SITES | SLABS | {"tunnel": (Tunnel(), {}), "solvated": (Solvated(), {})}
BUDGETS = {"skewed": 8e5, "ballistic": 2e5, "symmetric": 5e5}
OBSERVABLES = ("k_on", "k_off", "diffusion_constant", "permeability")


def values_of(result):
    """Return each known observable with its bounds. The binding constant is in 1/M."""
    found = {name: getattr(result, name) for name in OBSERVABLES}
    found |= {"mfpt": (result.mfpt, result.mfpt_interval), "constant": result.binding_free_energy}
    values = {name: [value, *bounds] for name, (value, bounds) in found.items() if bounds}
    if "constant" in values:
        values["constant"] = np.exp(-np.array(values["constant"]))[[0, 2, 1]].tolist()
    return values


@kept
def observed(name, budget, seed):
    case, arguments = CASES[name]
    options = {"workers": WORKERS, "platform": "CPU" if name == "solvated" else None}
    study = simulate(case.setup(**arguments), None, None, seed, None, {"budget": budget}, **options)
    result = ms.analyze(study)
    return values_of(result) | {
        "cost": result.force_evaluations,
        "passages": result.counted.passages if result.counted else 0,
        "topics": [finding.topic for finding in result.diagnostics],
        "warnings": [finding.topic for finding in result.diagnostics if finding.is_warning],
    }


def _compare(name, budget, seeds, truths):
    """Print each mean against its truth, and return the root mean square of the stated errors."""
    runs = pd.DataFrame([observed(name, budget, seed) for seed in range(1, seeds + 1)])
    warnings = runs["warnings"].explode().value_counts().to_dict()
    print(f"{name}, {seeds} seeds of {budget:g}, warned of {warnings}")
    for quantity, truth in truths.items():
        given = runs[quantity].dropna().tolist() if quantity in runs else []
        value, low, high = np.reshape(given, (-1, 3)).T / truth
        print(
            f"  {quantity}: given {len(value)}, off by {value.mean() - 1:+.1%} +- "
            f"{pd.Series(value).sem():.1%}, scatter {np.log(value).std(ddof=1):.1%}, interval "
            f"+-{np.log(high / low).mean() / 2:.0%}, held {((low < 1) & (high > 1)).sum()}",
            flush=True,
        )
    return runs


def binding():
    for name, (site, arguments) in SITES.items():
        _compare(name, 5e5, 30 if name == "sphere" else 10, site.truth(arguments["product"]))


def permeability():
    for name, (slab, _) in SLABS.items():
        _compare(name, BUDGETS[name], 10, {"permeability": slab.truth()})


@numba.njit(fastmath=True)
def _tunnel_steps(depth, step, passages):
    """Return the steps of each escape from `Tunnel`, by an integrator written here."""
    np.random.seed(1)
    damping = math.exp(-2)
    noise = math.sqrt(1 - damping**2)
    counts = np.zeros(passages)
    for passage in range(passages):
        x = np.array([0.0, 0.0, 0.1])
        v = np.zeros(3)
        r2 = 0.01
        while r2 < 2.4**2:
            s = math.sqrt(r2 - x[2] + 0.25)
            below = min(x[2], 0.0)
            solid = 20 / (1 + math.exp((s - 1.2) / 0.04))
            hole = math.exp(-10 * (x[0] ** 2 + x[1] ** 2 + below**2))
            by_ball = solid * (1 - solid / 20) / 0.04 * (1 - hole) / s
            by_tunnel = -20 * solid * hole
            by_well = -40 * depth * math.exp(-20 * r2)
            for axis in range(3):
                force = by_ball * (x[axis] - 0.5 * (axis == 2)) + by_well * x[axis]
                force += by_tunnel * (below if axis == 2 else x[axis])
                pushed = v[axis] + step * force
                v[axis] = damping * pushed + noise * np.random.standard_normal()
                x[axis] += step * (pushed + v[axis]) / 2
            r2 = x[0] ** 2 + x[1] ** 2 + x[2] ** 2
            counts[passage] += 1
    return counts


@kept
def tunnel_truth(passages):
    times = Tunnel().step * _tunnel_steps(*Tunnel(), passages)
    return times.mean(), times.std() / math.sqrt(passages)


def tunnel():
    mfpt, error = tunnel_truth(1000)
    print(f"brute force: {mfpt:.4g} +- {error:.2g} ps")
    runs = _compare("tunnel", 1e6, 6, {"mfpt": mfpt})
    rms = np.sqrt(np.mean([math.log(value / mfpt) ** 2 for value, _, _ in runs["mfpt"]]))
    brute_force_cost = mfpt / Tunnel().step / rms**2
    print(
        f"  turned back {sum('turned back' in topics for topics in runs['topics'])}, passages "
        f"{runs['passages'].tolist()}, rms {rms:.1%}, for which brute force needs "
        f"{brute_force_cost / runs['cost'].mean():.1f} times the cost"
    )


@kept
def solvated_truth(steps):
    """Return the MFPT and the binding constant of one plain run, and their relative errors.

    Frames are 5 steps apart. The errors come from the scatter of its cycles of unbinding.
    """
    case = Solvated()
    system, integrator, positions = case.parts()
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(
        system, integrator, openmm.Platform.getPlatformByName("CPU"), {"Threads": "1"}
    )
    context.setPositions(positions)
    integrator.step(1000)
    distances = np.empty(int(steps) // 5)
    for frame in range(len(distances)):
        integrator.step(5)
        pair = context.getState(getPositions=True).getPositions(asNumpy=True)._value[:2]
        vector = pair[1] - pair[0]
        distances[frame] = np.linalg.norm(vector - case.edge * np.rint(vector / case.edge))
    state = pd.Series(
        np.select([distances < case.reactant, distances > case.product], [1, 0], np.nan)
    )
    is_bound = state.ffill().fillna(1).to_numpy()
    cycle = np.cumsum(np.diff(is_bound, prepend=1) > 0)
    bound = np.bincount(cycle, is_bound)[:-1]
    free = np.bincount(cycle, distances > case.product)[:-1]
    bulk_volume = case.edge**3 - 4 / 3 * math.pi * case.product**3
    root = math.sqrt(len(bound))
    return {
        "mfpt": [
            bound.mean() * 5 * integrator.getStepSize()._value,
            bound.std() / bound.mean() / root,
        ],
        "constant": [
            MOLAR * bulk_volume * bound.sum() / free.sum(),
            (bound / bound.mean() - free / free.mean()).std() / root,
        ],
    }


def solvated():
    truths = solvated_truth(2e6)
    print("brute force, each with its relative error:", truths)
    _compare("solvated", 4e5, 3, {name: value for name, (value, _) in truths.items()})


CHECKS = (binding, permeability, tunnel, solvated)
