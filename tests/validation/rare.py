"""Really rare events, under budgets that count every force evaluation: see docs/validation.md."""

import numpy as np
import rare_events as cases
from landscapes import LANDSCAPES
from systems import MUELLER_FLUX, simulate
from validation import smoluchowski
from validation.counting import report, summary
from validation.dividing_line import mfpt_over_the_line, quartic_well, surface_energy
from validation.keeping import WORKERS, kept

import ops_milestoning as ms

SETUPS = {name: surface.on_toy for name, surface in cases.SURFACES.items()} | {
    "deep_plain_openmm": cases.SURFACES["deep_plain"].on_openmm,
    "pyretis": cases.pyretis_well,
    "pyretis_tis": lambda: cases.pyretis_well(as_tis_network=True),
    "hysteresis_y": cases.hysteresis_along_y,
    "gate": LANDSCAPES["gate"].setup,
    "cup34": lambda: cases.guest_in_a_cup(0.34),
    "cup337": lambda: cases.guest_in_a_cup(0.337),
}
TRUTHS = {name: surface.truth for name, surface in cases.SURFACES.items()} | {
    "deep_plain_openmm": cases.SURFACES["deep_plain"].truth,
    "pyretis": cases.PYRETIS_TRUTH,
    "pyretis_tis": cases.PYRETIS_TRUTH,
    "hysteresis_y": cases.HYSTERESIS_TRUTH,
    "gate": LANDSCAPES["gate"].truth[0],
    "cup34": cases.CUP_TRUTH[0.34],
    "cup337": cases.CUP_TRUTH[0.337],
}
# A name that ends in "_between" is the same question from the two states alone.
for name, surface in cases.SURFACES.items():
    SETUPS[f"{name}_between"] = lambda make=surface.on_toy: cases.from_two_states(make())
    SETUPS[f"{name}_openmm_between"] = lambda make=surface.on_openmm: cases.from_two_states(make())
    TRUTHS[f"{name}_between"] = TRUTHS[f"{name}_openmm_between"] = surface.truth
SETUPS["diagonal_between"] = lambda: cases.from_two_states(cases.across_a_diagonal())
SETUPS["hysteresis_between"] = lambda: cases.hysteresis_along_y(is_placed=True)
SETUPS["mueller_between"] = cases.mueller_between
TRUTHS["diagonal_between"] = cases.DIAGONAL_TRUTH
TRUTHS["hysteresis_between"] = cases.HYSTERESIS_TRUTH
TRUTHS["mueller_between"] = MUELLER_FLUX[10][0]
STARTS = {
    "default": {},
    "restrained": {"kind": "restrained"},
    "dynamics": {"by_dynamics": True},
    "wide": {"by_dynamics": True, "walkers": 128},
    "restrained_dynamics": {"kind": "restrained", "by_dynamics": True},
}
# An interval that misses the truth by more than this factor needs a warning with such a topic.
NEAR_MISS = 1.3
USUAL_STARTS = ("default", "restrained", "dynamics", "restrained_dynamics")
CAUSES = {"poor CV", "intermediate"}


@kept
def rare_run(name, starts, budget, seed):
    options = {"starts": ms.StartSampling(**STARTS[starts]), "workers": WORKERS}
    simulation = simulate(SETUPS[name](), None, None, seed, None, {"budget": budget}, **options)
    return summary(ms.analyze(simulation, partial=True))


@kept
def line_truth(name, shots):
    if name == "pyretis":
        return mfpt_over_the_line(quartic_well, (-0.9, 1.0), 0.025, 0.3, 0.07, shots)
    surface = cases.SURFACES[name]
    ends = surface.levels[0], surface.levels[-1]
    return mfpt_over_the_line(surface_energy(surface), ends, cases.DT, cases.FRICTION, 1.0, shots)


def _truths(name):
    """The published truth, and where one line divides the states our own sharper one."""
    model = name.removesuffix("_between").removesuffix("_openmm").removesuffix("_tis")
    is_simple = model in ("deep_plain", "abyss", "pyretis")
    return [TRUTHS[name], line_truth(model, 4_000_000)[0]] if is_simple else [TRUTHS[name]]


def seeds(name, ways, budget, count):
    for starts in ways:
        runs = [rare_run(name, starts, budget, seed) for seed in range(1, count + 1)]
        report(f"{name}, {starts}, {budget:g}", runs, *_truths(name))
        ratios = np.array([run["mfpt"] for run in runs]) / TRUTHS[name]
        silent = sum(
            not run["low"] / NEAR_MISS < TRUTHS[name] < run["high"] * NEAR_MISS
            and CAUSES.isdisjoint(run["warnings"])
            for run in runs
        )
        counted = sum(np.isfinite(run["correction"]) for run in runs)
        print(
            f"  from {ratios.min():.3g} to {ratios.max():.3g} of it, counted {counted}, "
            f"missed without naming a cause {silent}",
            flush=True,
        )


def deep_plain():
    seeds("deep_plain", USUAL_STARTS, 2e7, 20)


def deep_plain_openmm():
    seeds("deep_plain_openmm", ("default", "restrained"), 5e6, 6)


def abyss():
    seeds("abyss", ("default", "dynamics"), 2e7, 10)


def pyretis():
    for name, budget in (("pyretis", 1e6), ("pyretis_tis", 1e6), ("pyretis", 1e7)):
        seeds(name, USUAL_STARTS, budget, 20)


def cup():
    for name in ("cup34", "cup337"):
        seeds(name, ("default", "restrained"), 3e6, 6)


def ladder():
    seeds("ladder", USUAL_STARTS, 2e7, 20)


def poor_cvs():
    for name in ("zigzag", "deep_switch", "twin_traps"):
        seeds(name, ("default", "dynamics"), 2e7, 20)
    seeds("hysteresis_y", ("default", "dynamics"), 1e7, 20)


def many_walkers():
    for name in ("deep_plain", "gate"):
        seeds(name, ("wide",), 2e7, 40)


def between():
    for name in ("deep_plain", "ladder", "zigzag", "deep_switch", "twin_traps", "far_channel"):
        seeds(f"{name}_between", ("default", "dynamics"), 2e7, 20)


def between_others():
    for name in ("hairpin", "side_door", "diagonal"):
        seeds(f"{name}_between", ("default", "dynamics"), 2e7, 10)
    seeds("mueller_between", ("default", "dynamics"), 5e7, 10)
    seeds("hysteresis_between", ("default", "dynamics"), 1e7, 20)


def between_openmm():
    for name in ("zigzag", "far_channel"):
        seeds(f"{name}_openmm_between", ("default",), 1e7, 3)


def grid_truths():
    for name, surface in cases.SURFACES.items():
        print(f"{name}: {smoluchowski.of_a_surface(surface):.4g}, in the tests {surface.truth:.4g}")
    print(f"diagonal: {smoluchowski.across_a_diagonal():.4g}, {cases.DIAGONAL_TRUTH:.4g}")


CHECKS = (
    *(deep_plain, deep_plain_openmm, abyss, pyretis, cup, ladder, poor_cvs, many_walkers),
    *(between, between_others, between_openmm, grid_truths),
)
