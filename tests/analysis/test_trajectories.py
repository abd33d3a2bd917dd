from pathlib import Path

import mdtraj
import numpy as np
import openpathsampling as paths
import pytest
from chains import passages, wandering
from commands import cli_json, refusal
from hypothesis import given
from hypothesis import strategies as st
from systems import at, double_well

import ops_milestoning as ms

LEVELS = [-1.00005, -0.50005, 0.00005, 0.50005, 1.00005]
SERIES = wandering(4000)
SERIES = SERIES[: np.flatnonzero(SERIES > 1.1)[-1] + 3]
EXPECTED = np.mean(passages(SERIES, LEVELS[0], LEVELS[-1]))
OPTIONS = ("--levels=" + ",".join(map(str, LEVELS)), "--reactant", "0_1", "--product", "4_5")


def rows(first=0, last=None, step=1):
    return "".join(
        f"{frame * step} {SERIES[frame]:.4f} 7.0000\n" for frame in range(len(SERIES))[first:last]
    )


@given(st.integers(0, 99), st.sets(st.sampled_from(["1_2", "2_3", "3_4"])))
def test_long_c_is_the_direct_mean_passage_time_for_any_subset(seed, subset):
    series = wandering(8000, seed)
    series = series[: np.flatnonzero(series > 1.1)[-1] + 1]
    result = ms.analyze(series, "0_1", "4_5", levels=LEVELS, subset=sorted(subset))
    assert result.mfpt == pytest.approx(np.mean(passages(series, LEVELS[0], LEVELS[-1])))
    assert set(result.milestones) == {"0_1", "4_5", *subset}


COLVARS, PLUMED = "# step x y\n", "#! FIELDS time x y\n"
XVG = '# gmx\n@ xaxis label "Time (ps)"\n@ s0 legend "x"\n@ s1 legend "y"\n'
FILES = {
    "a.colvars.traj": (COLVARS + rows(step=500), 500, None),
    "COLVAR": (PLUMED + rows(), 1, None),
    "a.xvg": (XVG + rows(step=2), 2, None),
    "repeated.traj": (COLVARS + rows(0, 901) + COLVARS + rows(900), 1, "1 repeated step"),
    "rewound": (PLUMED + rows(0, 950) + PLUMED + rows(900), 1, "50 repeated step"),
    "cut": (PLUMED + rows() + f"{len(SERIES)} 0.", 1, "is cut off"),
    "comma.csv": ("Time;X;Y\n" + rows().replace(" ", ";").replace(".", ","), 1, None),
}


@pytest.mark.parametrize("name", FILES)
def test_time_series_as_programs_write_them(name, monkeypatch):
    monkeypatch.setattr("ops_milestoning.readers.series.CHUNK", 97)
    text, step, warning = FILES[name]
    Path(name).write_text(text)
    result = cli_json("analyze", name, "--cv", "x", *OPTIONS)
    assert result["mfpt"] == pytest.approx(EXPECTED * step)
    assert f"Read {len(SERIES):,} frames" in str(result["diagnostics"])
    assert warning is None or warning in " ".join(result["warnings"])


def test_numpy_mdtraj_and_ops_files_give_the_same_passages():
    np.save("a.npy", SERIES)
    assert cli_json("analyze", "a.npy", *OPTIONS)["mfpt"] == pytest.approx(EXPECTED)

    topology, xyz = mdtraj.Topology(), np.zeros((len(SERIES), 2, 3))
    residue = topology.add_residue("UNK", topology.add_chain())
    for name in "AB":
        topology.add_atom(name, mdtraj.element.carbon, residue)
    xyz[:, 1, 0] = SERIES + 5
    mdtraj.Trajectory(xyz, topology).save("a.dcd")
    mdtraj.Trajectory(xyz[0], topology).save("a.pdb")
    Path("levels.txt").write_text("\n".join(str(level + 5) for level in LEVELS))
    options = ("--top", "a.pdb", "--cv", "distance:0,1", "--levels", "levels.txt", *OPTIONS[1:])
    result = cli_json("analyze", "a.dcd", "--timestep", 0.5, *options)
    assert result["mfpt"] == pytest.approx(EXPECTED * 0.5)

    network, engine, _, _ = double_well(levels=LEVELS)
    short = SERIES[::8]
    storage = paths.Storage("long.nc", "w")
    storage.save(paths.Trajectory([at(engine, x) for x in short]))
    storage.close()
    result = ms.analyze("long.nc", milestones=network)
    assert result.mfpt == pytest.approx(0.02 * np.mean(passages(short, LEVELS[0], LEVELS[-1])))


def test_periodic_anchors_from_a_file():
    Path("COLVAR").write_text(PLUMED + rows())
    centres = [-1.25005, -0.75005, 0.75005, 1.25005]
    Path("anchors.txt").write_text("my anchors\n" + "\n".join(f"{x} 17" for x in centres))
    options = ("--anchors", "anchors.txt", "--periods", "0,10", "--reactant", "0_1")
    result = cli_json("analyze", "COLVAR", *options, "--product", "2_3")
    assert result["mfpt"] == pytest.approx(EXPECTED)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLUMED + rows(0, 5) + "5 nan 1\n" + rows(6), "line 7"),
        (PLUMED + rows(0, 5) + "5 0.1\n" + rows(6), "line 7"),
        (PLUMED + rows(0, 5), "no trajectory went from 0_1 to 4_5"),
        (PLUMED, "no rows"),
    ],
    ids=["NaN", "short row", "no passage", "empty"],
)
def test_a_bad_series_names_its_fault(text, message):
    Path("COLVAR").write_text(text)
    assert message in refusal("analyze", "COLVAR", "--cv", "x", *OPTIONS)


@pytest.mark.parametrize("subset", [[], None])
def test_a_long_unfinished_passage_counts_for_any_subset(subset):
    series = np.concatenate([SERIES, np.linspace(SERIES[-1], -1.2, 50), np.full(3000, -1.2)])
    finished = passages(SERIES, LEVELS[0], LEVELS[-1])
    waited = len(series) - 1 - (len(SERIES) + np.argmax(series[len(SERIES) :] < LEVELS[0]))
    result = ms.analyze(series, "0_1", "4_5", levels=LEVELS, subset=subset)
    assert result.mfpt == pytest.approx((sum(finished) + waited) / len(finished))
    assert "1 passage(s) had not reached" in " ".join(result.warnings)
