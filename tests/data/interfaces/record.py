"""List the public interface of whichever ops_milestoning is imported, one item a line.

To record a release, with that release checked out in FOLDER:

    PYTHONPATH=FOLDER python tests/data/interfaces/record.py > tests/data/interfaces/COMMIT.txt

A recorded listing never changes. This script must run on every recorded release, so it uses
nothing but their common public interface.
"""

import inspect
import json
import re
import tempfile
from pathlib import Path

import click
import numpy as np
import openmm
import openpathsampling as paths
import pandas as pd
from click.testing import CliRunner
from openpathsampling.engines import toy

import ops_milestoning as ms
from ops_milestoning.cli.main import main

MILESTONE_LABEL = re.compile(r"\d+_\d+")
RESULT_TABLES = ("flux", "net_flux", "profile", "passage_times", "to_dataframe")


def is_ours(kind):
    return kind.__module__.startswith("ops_milestoning")


def is_borrowed(kind, name):
    """Whether the attribute is inherited from another library, whose versions differ."""
    owner = next((base for base in kind.__mro__ if name in vars(base)), None)
    return owner is not None and not is_ours(owner)


def arguments(title, function):
    """Each way in which a caller may pass an argument, or leave it out."""
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_POSITIONAL:
            yield f"argument {title}(*)"
        elif parameter.kind is parameter.VAR_KEYWORD:
            yield f"argument {title}(**)"
        elif parameter.name != "self":
            argument = f"argument {title}({parameter.name})"
            yield argument
            if parameter.kind is not parameter.KEYWORD_ONLY:
                yield f"{argument} at position {position}"
            if parameter.default is not parameter.empty:
                yield f"{argument} is optional"


def class_members(kind, with_borrowed):
    for name in ["__init__", "__call__", *dir(kind)]:
        if name.startswith("_") and name not in ("__init__", "__call__"):
            continue
        if is_borrowed(kind, name) and not with_borrowed:
            continue
        title = f"{kind.__name__}.{name}"
        if not name.startswith("_"):
            yield f"attribute {title}"
        member = getattr(kind, name)
        if inspect.isfunction(member) or inspect.ismethod(member):
            yield from arguments(title, member)


def instance_attributes(title, instance, with_borrowed):
    for name in dir(instance):
        if not name.startswith("_") and (with_borrowed or not is_borrowed(type(instance), name)):
            yield f"instance {title}.{name}"


def command_line():
    for command in (main, *main.commands.values()):
        yield f"command {command.name}"
        for position, parameter in enumerate(command.params):
            if isinstance(parameter, click.Argument):
                yield f"command {command.name} takes {parameter.name} at position {position}"
            else:
                for flag in parameter.opts + parameter.secondary_opts:
                    yield f"flag {command.name} {flag}"
            for choice in getattr(parameter.type, "choices", ()):
                yield f"choice {command.name} {parameter.opts[0]} {choice}"


def json_keys(path, data):
    """The path of every key. Milestones' labels depend on the study, and are written as *."""
    if isinstance(data, list):
        for item in data:
            yield from json_keys(f"{path}[]", item)
    elif isinstance(data, dict):
        for key, value in data.items():
            inner = f"{path}/{MILESTONE_LABEL.sub('*', key)}"
            yield f"json {inner}"
            yield from json_keys(inner, value)


def printed_keys(title, *command):
    done = CliRunner().invoke(main, [*map(str, command), "--json"], catch_exceptions=False)
    return json_keys(f"{command[0]} of {title}: ", json.loads(done.stdout))


def double_well(**network_options):
    """The network, engine and snapshot of a study that takes about a second."""
    surface = toy.HarmonicOscillator([3.0], [1.0], [0.0]) + toy.Gaussian(2.0, [4.0], [0.0])
    options = {"integ": toy.LangevinBAOABIntegrator(0.02, 1.0, 2.0), "n_steps_per_frame": 1}
    engine = toy.Engine(options, toy.Topology(1, [1.0], surface))
    milestones = ms.LevelMilestones(ms.PositionCV("x", 0), [-0.8, -0.4, 0.0, 0.4, 0.8])
    position = np.array([[-0.8]])
    snapshot = toy.Snapshot(coordinates=position, velocities=0 * position, engine=engine)
    return ms.MilestoningNetwork(milestones, "0_1", "4_5", **network_options), engine, snapshot


def run_studies(folder):
    """Studies that between them print every JSON key, by the names of their files."""
    plans = {
        "lpt": (double_well(), ms.LPT(), {}),
        "bi": (double_well(), ms.BI(2), {}),
        "exm": (double_well(), ms.ExM(), {"iterations": 1}),
        "long-r": (double_well(), ms.LongR(), {}),
    }
    if "absorbing" in inspect.signature(ms.MilestoningNetwork).parameters:
        plans["absorbing"] = (double_well(absorbing=True), ms.LPT(), {})
    simulations = {}
    for name, (system, method, goal) in plans.items():
        file = str(Path(folder) / f"{name}.db")
        simulation = ms.MilestoningSimulation(file, *system, method, 1, workers=1, progress=False)
        simulation.run(200, **goal)
        simulations[name] = simulation
    return simulations


def make_instance(name, simulation):
    """An instance of the public class of this name."""
    network, engine, snapshot = double_well()
    milestones = network.milestones
    x = milestones.cvs[0]
    triangle = np.eye(3)

    def restarts():
        return ms.hitting_points(simulation, ms.ExM())

    makers = {
        "HittingPointMover": lambda: ms.HittingPointMover(network, "1_2", engine, restarts()),
        "HittingPoints": lambda: ms.hitting_points(simulation),
        "IterationStrategy": lambda: ms.IterationStrategy(engine, restarts()),
        "MilestoningSimulation": lambda: simulation,
        "OffsetCV": lambda: ms.OffsetCV("cv", [0, 1], period=None),
        "Result": lambda: ms.analyze(simulation),
        "TransitionPaths": lambda: ms.passages(simulation, 1),
    }
    if name in makers:
        return makers[name]()
    given = {
        "AngleCV": ("cv", [0, 1, 2]),
        "DihedralCV": ("cv", [0, 1, 2, 3]),
        "DisconnectedError": ("message",),
        "DistanceCV": ("cv", [0, 1]),
        "EulerMaruyamaIntegrator": (0.01, 1.0, 1.0),
        "ForceCV": ("cv", openmm.CustomExternalForce("x")),
        "FormulaPES": ("x^2",),
        "LevelMilestones": (x, [0, 1]),
        "LigandRMSDCV": ("cv", np.vstack([triangle, [1, 1, 1]]), [3], [0, 1, 2]),
        "MilestoningNetwork": (milestones, "0_1", "4_5"),
        "MilestoningScheme": (network, engine),
        "OverdampedIntegrator": (0.01, 1.0, 1.0),
        "PassageEnsemble": (milestones, "0_1", "4_5"),
        "PositionCV": ("cv", 0),
        "RMSDCV": ("cv", triangle, [0, 1, 2]),
        "Umbrella": ("1_2", [snapshot], 1.0),
        "VolumeMilestones": ([paths.CVDefinedVolume(x, -9, edge) for edge in (0, 1)],),
        "VoronoiMilestones": ([x], [[0], [1], [2]]),
    }
    by_ending = {
        "Ensemble": (milestones, "1_2"),
        "Mover": (network, "1_2", engine),
        "Strategy": (engine,),
    }
    usual = next((values for ending, values in by_ending.items() if name.endswith(ending)), ())
    return getattr(ms, name)(*given.get(name, usual))


def result_parts(result, with_borrowed):
    """The objects and tables that a `Result` hands out."""
    parts = {
        "reverse_mfpt": result.reverse_mfpt,
        "diagnostics[]": result.diagnostics[0],
        "counted": getattr(result, "counted", None),
    }
    for name, part in parts.items():
        yield from instance_attributes(f"Result.{name}", part, with_borrowed)
    for name in RESULT_TABLES:
        for column in getattr(result, name)().columns:
            yield f"column Result.{name}() {MILESTONE_LABEL.sub('*', column)}"


def listing(folder, names=None, with_borrowed=False):
    """The set of all items.

    ``names`` limits the classes of which an instance is made. ``with_borrowed`` adds what is
    inherited from other libraries, which may stand in for a recorded member of our own.
    """
    simulations = run_studies(folder)
    simulation = simulations["lpt"]
    table = Path(folder) / "table.csv"
    pd.DataFrame(
        {"start": ["0_1", "1_2", "1_2"], "end": ["1_2", "0_1", "2_3"], "lifetime": 1.0}
    ).to_csv(table, index=False)

    items = set(command_line())
    for name in ms.__all__:
        items.add(f"name {name}")
        thing = getattr(ms, name)
        if not inspect.isclass(thing):
            items.update(arguments(name, thing))
            continue
        items.update(class_members(thing, with_borrowed))
        if names is None or name in names:
            items.update(instance_attributes(name, make_instance(name, simulation), with_borrowed))
    items.update(result_parts(ms.analyze(simulation), with_borrowed))
    for title in simulations:
        file = Path(folder) / f"{title}.db"
        items.update(printed_keys(title, "analyze", file))
        items.update(printed_keys(title, "status", file))
    items.update(printed_keys("a table", "analyze", table, "--reactant", "0_1", "--product", "2_3"))
    return items


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("\n".join(sorted(listing(scratch))))
