"""A result in words, for a terminal."""

from collections.abc import Sequence

from ..hints import Json
from ..kinetics.labels import listing
from ..kinetics.units import SECONDS
from .digits import figure, ranged, with_interval
from .plain import Overview, Rows, Source, Value

TABLE_COLUMNS = {
    "samples": "samples",
    "effective_samples": "effective",
    "lifetime": "lifetime",
    "committor": "committor",
    "share_from_reactant": "R",
    "free_energy": "F / kT",
    "variance_share": "variance share",
}


_MOST_SOURCES = 3


def _scaled(found: Value, factor: float) -> Value:
    value, ends = found
    return Value(value and value * factor, ends and (ends[0] * factor, ends[1] * factor))


def per_second(rate: Value, unit: str | None) -> Value:
    return _scaled(rate, 1 / SECONDS[unit]) if unit in SECONDS else Value(None, None)


def printable(text: str) -> str:
    """Users' text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def sources_read(sources: Sequence[Source]) -> list[str]:
    """A line for each file, or one for many that are alike."""
    groups: dict[object, list[Source]] = {}
    for source in sources:
        key = (*source.columns, source.time_unit, f"{source.time_step or 0:.4g}")
        groups.setdefault(key if len(sources) > _MOST_SOURCES else id(source), []).append(source)
    lines = []
    for first, *others in list(groups.values())[:_MOST_SOURCES]:
        name = first.file + f" and {len(others)} more files" * bool(others)
        rows, unit = first.rows + sum(other.rows for other in others), first.time_unit
        if first.time_step is None:
            amount = f"{rows:,} row{'s' * (rows != 1)}, " + (
                f"in {unit}" if unit else "in no stated unit"
            )
        elif unit == "frames" and first.time_step == 1:
            amount = f"{rows:,} frames, with no times"
        else:
            unit = "step" if unit == "steps" and first.time_step == 1 else unit
            amount = f"{rows:,} frames, {first.time_step:.6g}{' ' + unit if unit else ''} apart"
            amount += " in no stated unit" * (not unit)
        lines.append(f"{name}: {', '.join(first.columns)}; {amount}")
    more = len(groups) - len(lines)
    return lines + [f"and {more} more kinds of file, which --json lists"] * (more > 0)


def _unbinding(result: Overview) -> list[tuple[str, str]]:
    if not (result.mfpt.value and result.is_absorbing and (unit := result.time_unit) in SECONDS):
        return []
    seconds = result.mfpt.value * SECONDS[unit]
    fitting = next((name for name, size in SECONDS.items() if size <= seconds), "fs")
    stay = _scaled(result.mfpt, SECONDS[unit] / SECONDS[fitting])
    return [
        ("Residence time", with_interval(*stay, fitting)),
        ("k_off", with_interval(*per_second(result.rate, unit), "/s")),
    ]


def facts(result: Overview) -> list[tuple[str, str]]:
    """The answer, and what it rests on."""
    route = f"MFPT {listing(result.reactant)} -> {listing(result.product)}"
    lines = [(route, with_interval(*result.mfpt, result.time_unit)), *_unbinding(result)]
    lines.append(("Estimator", f"{result.estimator}; {result.definition}"))
    if counted := result.counted:
        correction = ranged(counted.correction, counted.correction_interval)
        lines.append(
            ("Counted", f"{counted.passages:,} passages; {correction} times the two-step estimate")
        )
    elif result.transitions is not None:
        lines.append(("Counted", f"{result.transitions:,} passages"))
    elif any(finding.topic in ("unchecked", "memory") for finding in result.diagnostics):
        lines.append(("Counted", "nothing: the MFPT is unchecked"))
    if result.round_trips is not None:
        lines.append(
            ("Start points", f"{result.walkers} walkers, {result.round_trips:,} round trips")
        )
    if result.force_evaluations is not None:
        lines.append(("Cost", f"{figure(result.force_evaluations, 2)} force evaluations"))
    return lines + [("Read" * (not n), line) for n, line in enumerate(sources_read(result.read))]


def further_facts(result: Overview) -> list[tuple[str, str]]:
    unit, lines = result.time_unit, []
    if result.mfpt.value:
        lines.append(("Rate", with_interval(*result.rate, unit and f"/{unit}")))
    if result.reverse_mfpt.value:
        name = "MFPT back" + " (first pass)" * bool(result.iterations)
        lines.append((name, with_interval(*result.reverse_mfpt, unit)))
    return lines + [(f"By {n}", with_interval(*v, unit)) for n, v in result.comparisons.items()]


def rate_table(result: Overview) -> list[list[str]]:
    rates = result.state_rates
    names = list(dict.fromkeys([*(a for a, _ in rates), *(b for _, b in rates)]))
    body = [[a, *(ranged(*rates.get((a, b), (None, None))) for b in names)] for a in names]
    unit = f" per {result.time_unit}" if result.time_unit else ""
    return [[f"Rate{unit}, from", *(f"to {name}" for name in names)], *body] if body else []


def columns(rows: Sequence[Sequence[object]]) -> str:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("   ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def headline(result: Overview) -> str:
    return "\n\n".join(columns(table) for table in (facts(result), rate_table(result)) if table)


def milestone_table(rows: Rows) -> list[list[str]]:
    body = [[label, *(figure(row[name]) for name in TABLE_COLUMNS)] for label, row in rows.items()]
    return [["milestone", *TABLE_COLUMNS.values()], *body]


def iteration_table(result: Overview) -> list[list[str]]:
    body = [
        [
            str(step["iteration"]),
            with_interval(step["mfpt"], step["interval"], result.time_unit),
            figure(step["force_evaluations"], 2),
        ]
        for step in result.iterations
    ]
    return [["iteration", "MFPT", "force evaluations"], *body] if body else []


def full(result: Overview, rows: Rows) -> str:
    """The tables first, so that the headline is what stays on the screen."""
    parts = milestone_table(rows), iteration_table(result), further_facts(result)
    tables = [columns(table) for table in parts if table]
    notes = "\n".join(f"Note: {printable(str(f))}" for f in result.diagnostics if not f.is_warning)
    return "\n\n".join(part for part in (*tables, notes, headline(result)) if part)


def status(progress: Json, unit_of_work: str) -> str:
    counts = list(progress["samples"].values()) or [0]
    done, waiting = progress["batches_done"], progress["batches_waiting"]
    samples = f"{sum(counts)} on {len(progress['samples'])} milestones"
    samples += f" ({min(counts)} to {max(counts)} each)"
    iteration = f", iteration {progress['iteration']}" * bool(progress["iteration"])
    mfpt = with_interval(progress["mfpt"], progress["mfpt_interval"], progress["time_unit"])
    rows = [
        ("Method:", progress["method"] + iteration),
        ("Back end:", progress["backend"]),
        ("Batches:", f"{done} done, {waiting} planned and not yet done"),
        (f"{unit_of_work}:", samples if unit_of_work == "Samples" else sum(counts)),
        ("Force evaluations:", figure(progress["force_evaluations"], 2)),
        ("MFPT so far:", mfpt),
    ]
    word = "Warning:" if progress["mfpt"] else "Because:"
    return columns([*rows, *((word, warning) for warning in progress["warnings"])])
