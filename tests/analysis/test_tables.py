from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from chains import birth_death, sampled_table, solved_mfpt
from commands import cli_json, refusal

import ops_milestoning as ms

TABLE = sampled_table(birth_death(4, 0.4), 40, np.random.default_rng(0)).round(2)
TEXT = TABLE.to_csv(index=False)
ENDS = ("--reactant", "0_1", "--product", "3_4")
COUNTS = pd.crosstab(TABLE["start"], TABLE["end"]).to_numpy()
LIFETIMES = TABLE.groupby("start")["lifetime"].mean().to_numpy()
EXPECTED = solved_mfpt(COUNTS / 40, LIFETIMES)

AS_SAVED = {
    "clean": TEXT.encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16 with tabs": TEXT.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-le"),
    "decimal commas": TABLE.to_csv(index=False, sep=";", decimal=",").encode(),
    "quoted decimal commas": TABLE.to_csv(index=False, decimal=",").encode(),
    "letter case": TEXT.replace("start,end,lifetime", "Start, END ,LifeTime").encode(),
    "title and blank rows": ("Läufe vom Mai,,\n,,\n" + TEXT.replace("\n", "\n\n")).encode("cp1252"),
    "old Mac line ends": TEXT.replace("\n", "\r").encode(),
    "spaces": TABLE.to_string(index=False).encode(),
    "other columns": TABLE[["lifetime", "end", "start"]].assign(note="a, b").to_csv().encode(),
    "units and a total": (TEXT.replace("\n", "\n,,-\n", 1) + "Total,,99\n").encode(),
    "separator line": ("sep=;\n" + TEXT.replace(",", ";")).encode(),
}


@pytest.mark.parametrize("how", AS_SAVED)
def test_a_table_as_people_save_it_gives_the_clean_result(how):
    Path("table.csv").write_bytes(AS_SAVED[how])
    result = cli_json("analyze", "table.csv", *ENDS)
    assert result["mfpt"] == pytest.approx(EXPECTED)
    assert result["force_evaluations"] is None
    assert result["milestones"]["1_2"]["samples"] == 40


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("start,end,lifetime\n", "no rows"),
        ("start,end\n0_1,3_4\n", "'lifetime' is missing"),
        ("start\n0_1\n", "columns 'end' and 'lifetime' are missing"),
        ("start,end,lifetime\n0_1,3_4,1\n\n0_1,3_4,-2\n", "line 4: the lifetime '-2' is negative"),
        ("start,end,lifetime\n0_1,3_4,NaN\n", "line 2: the lifetime 'NaN'"),
        ("start,end,lifetime\n0_1,3_4,\n", "line 2: the lifetime ''"),
        ("start,end,lifetime\n0_1,3_4,1,5\n", "line 2: 4 fields"),
        ('start,end,lifetime\n0_1,3_4,"1,234"\n', "line 2: the lifetime '1,234' is ambiguous"),
        ("start,end,lifetime\n0_1,1_2,1\n1_2,0_1,1\n3_4,1_2,1\n", "product 3_4"),
        ("start,end,lifetime\n0_1,1_2,1\n", "unknown product 3_4"),
    ],
)
def test_a_bad_table_gets_its_line_or_label(content, message):
    Path("table.csv").write_text(content)
    assert message in refusal("analyze", "table.csv", *ENDS)


def test_input_past_the_limits_is_refused(monkeypatch):
    many = pd.DataFrame({"start": range(20_001), "end": range(1, 20_002), "lifetime": 1})
    with pytest.raises(ms.MilestoningError, match="limit is 20000"):
        ms.analyze(many, "0", "20001")
    with open("huge.csv", "wb") as file:
        file.truncate(3 * 10**9)
    assert "limit of 2 GB" in refusal("analyze", "huge.csv", *ENDS)


def test_dead_ends_are_left_out_and_counted():
    Path("table.csv").write_text(TEXT + "1_2,7_8,5\n2_3,7_8,5\n")
    result = cli_json("analyze", "table.csv", *ENDS)
    assert result["mfpt"] == pytest.approx(EXPECTED)
    assert any(text.startswith("2 trajectories") and "7_8" in text for text in result["warnings"])


def test_a_scmiles_folder_agrees_with_its_table():
    order = [2, 0, 1, 3]
    labels = "".join(f"{f'{i}_{i + 1}':>10}" for i in order) + "\n\n"

    def rows(table, form):
        return labels + "".join("".join(format(x, form) for x in row) + "\n" for row in table)

    Path("run").mkdir()
    Path("run/k.txt").write_text(rows(COUNTS[np.ix_(order, order)], "10d"))
    # So large that the fields touch.
    means = (LIFETIMES[order] + 1) * 1e6
    Path("run/life_time.txt").write_text(rows([means, means / 7], "10.2f"))
    result = cli_json("analyze", "run", *ENDS)
    assert result["time_unit"] == "ps"
    assert result["mfpt"] == pytest.approx(1000 * solved_mfpt(COUNTS / 40, LIFETIMES + 1))


def test_a_shortcut_that_was_seen_only_backwards_is_warned_of():
    def topics(extra):
        Path("table.csv").write_text(TEXT + extra)
        return [finding.topic for finding in ms.analyze("table.csv", "0_1", "3_4").diagnostics]

    assert "shortcuts" in topics("3_4,1_2,1\n")
    assert "shortcuts" not in topics("3_4,1_2,1\n1_2,3_4,1\n")


def test_a_spreadsheet_error_does_not_make_its_row_a_comment():
    Path("table.csv").write_text(TEXT + "#N/A,1_2,0.5\n")
    assert "N/A" in refusal("analyze", "table.csv", *ENDS)
