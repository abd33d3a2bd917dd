"""Running the command line and scripts as a user does."""

import json
import re
import subprocess
import sys
import time
from pathlib import Path

from click.testing import CliRunner

from ops_milestoning.cli.main import main
from ops_milestoning.storage.reading import open_archive

ROOT = Path(__file__).parent.parent


def cli(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def cli_json(*arguments):
    done = cli(*arguments, "--json")
    assert done.exit_code == 0, done.stderr
    return json.loads(done.stdout, parse_constant=lambda name: 1 / 0)


def refusal(*arguments):
    """The one message of a command that must fail."""
    done = cli(*arguments)
    assert done.exit_code != 0
    assert done.stderr.count("Error: ") == 1
    return done.stderr


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def snippets(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)


def batches_in(file, kind):
    if not Path(file).exists():
        return 0
    with open_archive(file) as (archive, _):
        return sum(record.kind == kind for record in archive.records.values())


def wait_for(condition, process=None):
    deadline = time.monotonic() + 240
    while not condition():
        assert time.monotonic() < deadline
        assert process is None or process.poll() is None
        time.sleep(0.02)
