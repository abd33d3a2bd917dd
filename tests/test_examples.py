import re
import runpy
import sys
from pathlib import Path

from commands import ROOT
from systems import assert_same_lifetimes, double_well, simulate

import ops_milestoning as ms


def run(name, *arguments, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
    monkeypatch.setattr("loky.cpu_count", lambda: 1)
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_adding_to_tis_and_post_processing(monkeypatch, capsys):
    run("add_to_tis.py", monkeypatch=monkeypatch)
    batch = simulate(double_well(3.0, dt=0.04), samples=3000, counting=False)
    assert_same_lifetimes(ms.analyze("with_milestoning.nc"), ms.analyze(batch))
    run("post_process.py", "with_milestoning.nc", monkeypatch=monkeypatch)
    hit = re.search(r"Mean first hit of 4_5: \[(.*)\]", capsys.readouterr().out)[1]
    assert 0.8 < float(hit) < 0.9
    assert Path("report.html").exists()
