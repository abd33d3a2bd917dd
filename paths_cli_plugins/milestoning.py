"""Our commands as plugins of the ``openpathsampling`` command line."""

from copy import copy

from paths_cli import OPSCommandPlugin

from ops_milestoning.cli.main import main


def _plugin(name: str, section: str) -> OPSCommandPlugin:
    command = copy(main.commands[name])
    command.name = f"milestoning-{name}"
    return OPSCommandPlugin(command, section, requires_ops=(1, 7), requires_cli=(0, 3))


RUN, DEMO = _plugin("run", "Simulation"), _plugin("demo", "Simulation")
ANALYZE, STATUS = _plugin("analyze", "Analysis"), _plugin("status", "Analysis")
