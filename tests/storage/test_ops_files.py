import json
import lzma
import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from commands import python, refusal
from systems import DATA, assert_agrees, double_well, simulate, topics, well_truth

import ops_milestoning as ms
from ops_milestoning.storage.reading import open_archive
from ops_milestoning.study.header import FORMAT_VERSION
from ops_milestoning.study.records import DrawnShots

RELEASED = json.loads((DATA / "formats/expected.json").read_text())


def unpacked(name):
    Path(name).write_bytes(lzma.decompress((DATA / f"formats/{name}.xz").read_bytes()))
    return name


@pytest.mark.parametrize("name", RELEASED)
def test_files_of_every_released_format_open_whole(name):
    result, expected = ms.analyze(unpacked(name)), RELEASED[name]
    assert result.mfpt == pytest.approx(expected["mfpt"], rel=1e-9)
    assert result.force_evaluations == expected["force_evaluations"]
    assert {label: row["samples"] for label, row in result.milestones.items()} == expected[
        "samples"
    ]


@pytest.mark.parametrize("name", ["v1-lpt.nc", "v1-libi.db", "v2-lpt.db", "v3-lpt.db", "v4-lpt.db"])
def test_a_released_file_can_be_continued(name):
    method = ms.LPT() if "lpt" in name else ms.LocalIteration(ms.BI())
    goal = {} if "lpt" in name else {"iterations": 3}
    simulate(double_well(1.0), method, 40 if "v1" in name else 200, file=unpacked(name), goal=goal)
    assert ms.analyze(name).force_evaluations > RELEASED[name]["force_evaluations"]
    assert stored_version(name) == FORMAT_VERSION


def stored_version(name):
    with open_archive(name) as (archive, main):
        if name.endswith(".nc"):
            return main.dataset["ops_milestoning"].format_version
        return archive.header.format_version


def test_counting_is_added_to_a_released_file_with_its_own_sampler():
    before = ms.analyze(unpacked("v1-lpt.nc"))
    assert "unchecked" in topics(before)
    assert "force evaluations" in before.warnings[0]
    simulate(double_well(1.0), samples=400, file="v1-lpt.nc")
    after = ms.analyze("v1-lpt.nc")
    assert (after.round_trips, topics(after)) == (None, set())
    assert_agrees(after, *well_truth(1.0), precise_to=0.1)


def newer(name):
    if name.endswith(".nc"):
        with netCDF4.Dataset(name, "a") as dataset:
            dataset["ops_milestoning"].format_version = 99
    else:
        with sqlite3.connect(name) as connection:
            connection.execute(
                "UPDATE ops_milestoning_records SET meta = json_set(meta, '$.format_version', 99)"
            )


@pytest.mark.parametrize("name", ["v1-lpt.nc", "v1-libi.db"])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda name: Path(name).write_bytes(Path(name).read_bytes()[:70_000]), "truncated"),
        (lambda name: Path(name).write_text("my notes\n" * 99), "not an OPS storage file"),
        (lambda name: Path(name).write_bytes(b""), "empty"),
        (newer, "format version 99"),
    ],
    ids=["truncated", "foreign", "empty", "newer"],
)
def test_a_bad_file_gets_a_message_and_is_left_untouched(name, spoil, message):
    spoil(unpacked(name))
    content = Path(name).read_bytes()
    assert message in refusal("analyze", name)
    with pytest.raises(ms.MilestoningError, match=message):
        simulate(double_well(1.0), file=name)
    assert Path(name).read_bytes() == content


@pytest.mark.parametrize(
    ("setup", "options", "part"),
    [
        (double_well(2.0), {}, "dynamics"),
        (double_well(1.0, levels=(-0.8, 0, 0.8)), {}, "milestones"),
        (double_well(1.0), {"method": ms.CM()}, "method"),
        (double_well(1.0), {"seed": 2}, "seed"),
    ],
)
def test_an_output_of_a_different_study_is_refused(setup, options, part):
    with pytest.raises(ms.MilestoningError, match=f"different study.*{part}"):
        simulate(setup, file=unpacked("v1-lpt.nc"), **options)


def test_files_of_one_study_merge_and_others_are_refused_by_name():
    simulate(double_well(1.0), samples=50, seed=2, file="second.db")
    simulate(double_well(2.0), samples=5, file="other.db")
    files = [unpacked("v1-lpt.nc"), "second.db", unpacked("v1-steps.db")]
    counts = [ms.analyze(file).to_dataframe()["samples"] for file in files]
    assert ms.analyze(files).to_dataframe()["samples"].tolist() == sum(counts).tolist()
    assert "second.db and other.db hold different studies" in refusal(
        "analyze", *files[1:2], "other.db"
    )
    for name in files[1:]:
        shutil.copy(name, "copy.db")
        assert f"{name} and copy.db hold the same samples" in refusal("analyze", name, "copy.db")


def test_hitting_points_keep_double_precision():
    with open_archive(unpacked("v1-lpt.nc")) as (archive, _):
        hits = archive.array(archive.of_kind(DrawnShots)[0].key, "hits")
    assert (hits != hits.astype(np.float32)).all()


@pytest.mark.parametrize("file", ["run.nc", "run.db"])
def test_analysis_needs_neither_ops_nor_the_code_in_the_file(file):
    from systems import function_cv

    simulation = simulate(double_well(1.0, (-0.2, 0.2), function_cv()), samples=10, file=file)
    script = (
        "import sys, ops_milestoning as ms; print(ms.analyze(sys.argv[1]).mfpt);"
        "assert not {'openpathsampling', 'dill'} & set(sys.modules)"
    )
    assert float(python("-c", script, file)) == ms.analyze(simulation).mfpt


def test_every_storable_class_survives_both_stores():
    script = Path(__file__).with_name("round_trip.py")
    for file in ("objects.nc", "objects.db"):
        python(script, "save", file)
        assert python(script, "load", file).strip().endswith("all equal")


@pytest.mark.parametrize("name", ["v1-lpt.nc", "v1-libi.db"])
def test_the_ops_command_line_lists_our_files(name):
    command = [Path(sys.executable).with_name("openpathsampling"), "contents", unpacked(name)]
    listing = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "Networks: 1 item" in listing
    assert "initial_snapshot" in listing
