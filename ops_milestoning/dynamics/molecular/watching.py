"""An integrator that checks the cell itself, and stands still once it has changed."""

import openmm

from ...geometry.partition import Partition
from ...kinetics.legs import Restraint
from . import expressions
from .integrators import Custom, global_names, steps_of

_OPENS = Custom.IfBlockStart, Custom.WhileBlockStart


def _add_step(integrator: Custom, kind: int, variable: str, expression: str) -> None:
    with_arguments = {
        Custom.ComputeGlobal: integrator.addComputeGlobal,
        Custom.ComputePerDof: integrator.addComputePerDof,
        Custom.ComputeSum: integrator.addComputeSum,
    }
    if kind in with_arguments:
        with_arguments[kind](variable, expression)
    elif kind in _OPENS:
        (integrator.beginIfBlock if kind == _OPENS[0] else integrator.beginWhileBlock)(expression)
    else:
        {
            Custom.ConstrainPositions: integrator.addConstrainPositions,
            Custom.ConstrainVelocities: integrator.addConstrainVelocities,
            Custom.UpdateContextState: integrator.addUpdateContextState,
            Custom.BlockEnd: integrator.endBlock,
        }[kind]()


def _add_check(watcher: Custom, partition: Partition, groups: list[int]) -> None:
    cells = partition.cells
    # The residence is that of the frame left behind, whose values are still in place.
    watcher.addComputeGlobal(
        "ms_residence", f"ms_residence + exp(-{expressions.restraint_energy(cells)})"
    )
    for axis, (group, scale) in enumerate(zip(groups, partition.scales.tolist(), strict=True)):
        watcher.addComputeGlobal(f"ms_before{axis}", f"ms_s{axis}")
        watcher.addComputeGlobal(f"ms_s{axis}", f"energy{group}/{scale!r}")
    watcher.addComputeGlobal("ms_left", "ms_left - 1")
    watcher.addComputeGlobal(
        "ms_running", f"step(ms_left - 0.5)*{expressions.stays_in_cell(cells)}"
    )


def _last_move(steps: list[tuple[int, str, str]]) -> int:
    """The step, or the end of the block, after which the positions are final.

    Reading a CV discards the forces, so it comes before the kick that needs new ones anyway.
    """
    found, depth, has_moved = len(steps) - 1, 0, False
    for index, (kind, variable, _) in enumerate(steps):
        depth += (kind in _OPENS) - (kind == Custom.BlockEnd)
        has_moved |= variable == "x" or kind == Custom.ConstrainPositions
        if has_moved and depth == 0:
            found, has_moved = index, False
    return found


def watching_integrator(
    source: Custom, partition: Partition, groups: list[int], stride: int
) -> openmm.CustomIntegrator:
    """``source``'s steps, with the CVs read from the force ``groups`` every ``stride`` steps.

    It runs while ``ms_running`` is 1, for at most ``ms_left`` frames.
    """
    watcher = Custom(source.getStepSize())
    watcher.setConstraintTolerance(source.getConstraintTolerance())
    watcher.setKineticEnergyExpression(source.getKineticEnergyExpression())
    for index, name in enumerate(global_names(source)):
        if not name.startswith("_restorable"):
            watcher.addGlobalVariable(name, source.getGlobalVariable(index))
    for index in range(source.getNumPerDofVariables()):
        watcher.addPerDofVariable(source.getPerDofVariableName(index), 0)
        watcher.setPerDofVariable(index, source.getPerDofVariable(index))
    cells = partition.cells
    for name in (
        *("ms_running", "ms_left", "ms_residence", "ms_phase"),
        *(f"ms_{kind}{axis}" for kind in ("s", "before") for axis in range(len(groups))),
        *expressions.restraint_variables(cells, Restraint(0, 1, 1.0)),
        *expressions.cell_variables(cells, 0),
    ):
        watcher.addGlobalVariable(name, 0)
    steps = steps_of(source)
    last_move = _last_move(steps)
    watcher.beginIfBlock("ms_running > 0.5")
    for index, step in enumerate(steps):
        _add_step(watcher, *step)
        if index == last_move and stride == 1:
            _add_check(watcher, partition, groups)
        elif index == last_move:
            watcher.addComputeGlobal("ms_phase", f"(ms_phase + 1)*step({stride - 1.5} - ms_phase)")
            watcher.beginIfBlock("ms_phase < 0.5")
            _add_check(watcher, partition, groups)
            watcher.endBlock()
    watcher.endBlock()
    return watcher
