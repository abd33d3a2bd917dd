"""A result in words, for a terminal."""

from collections.abc import Sequence

from ..hints import Json
from ..kinetics.labels import listing
from .plain import Overview, Rows, Value

TABLE_COLUMNS = {
    "samples": "samples",
    "effective_samples": "effective",
    "lifetime": "lifetime",
    "committor": "committor",
    "share_from_reactant": "R",
    "free_energy": "F / kT",
    "variance_share": "variance share",
}


SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "fs": 1e-15}


def _scaled(found: Value, factor: float) -> Value:
    value, ends = found
    return Value(value and value * factor, ends and (ends[0] * factor, ends[1] * factor))


def per_second(rate: Value, unit: str | None) -> Value:
    return _scaled(rate, 1 / SECONDS[unit]) if unit in SECONDS else Value(None, None)


def printable(text: str) -> str:
    """Users' text with control characters spelt out, so that it cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def figure(value: float | None, digits: int = 3) -> str:
    if value is None:
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) + 0.5 < 1e6 else f"{value:.{digits}g}"


def with_interval(value: float | None, interval: Sequence[float] | None, unit: str | None) -> str:
    if value is None:
        return "not determined"
    ends = (
        "no interval"
        if interval is None
        else "95 % interval " + " to ".join(figure(end, 4) for end in interval)
    )
    return f"{figure(value, 6)}{' ' + unit if unit else ''}  ({ends})"


def facts(result: Overview) -> list[tuple[str, str]]:
    unit = result.time_unit
    route = f"MFPT {listing(result.reactant)} -> {listing(result.product)}"
    lines = [(route, with_interval(*result.mfpt, unit))]
    lines.append(("Estimator", f"{result.estimator}; {result.definition}"))
    if counted := result.counted:
        ends = " to ".join(map(figure, counted.correction_interval or ()))
        correction = f"{figure(counted.correction)} ({ends}) times the two-step estimate"
        lines.append(("Counted", f"{counted.passages} passages; {correction}"))
    elif any(finding.topic == "unchecked" for finding in result.diagnostics):
        lines.append(("Counted", "nothing: the MFPT is unchecked"))
    if result.round_trips is not None:
        lines.append(("Start points", f"{result.round_trips} round trips of roaming walkers"))
    lines += [
        (f"By {name}", with_interval(*value, unit)) for name, value in result.comparisons.items()
    ]
    if result.mfpt.value and result.is_absorbing and unit in SECONDS:
        seconds = result.mfpt.value * SECONDS[unit]
        fitting = next((name for name, size in SECONDS.items() if size <= seconds), "fs")
        stay = _scaled(result.mfpt, SECONDS[unit] / SECONDS[fitting])
        lines.append(("Residence time", with_interval(*stay, fitting)))
        lines.append(("k_off", with_interval(*per_second(result.rate, unit), "/s")))
    elif result.mfpt.value:
        lines.append(("Rate", with_interval(*result.rate, unit and f"/{unit}")))
    if result.reverse_mfpt.value:
        name = "MFPT back" + " (first pass)" * bool(result.iterations)
        lines.append((name, with_interval(*result.reverse_mfpt, unit)))
    lines += [
        (f"Rate {a} -> {b}", with_interval(*v, None)) for (a, b), v in result.state_rates.items()
    ]
    if result.force_evaluations is not None:
        lines.append(("Force evaluations", f"{result.force_evaluations:.3g}"))
    return lines


def columns(rows: Sequence[Sequence[object]]) -> str:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def headline(result: Overview) -> str:
    return columns([(f"{name}:", value) for name, value in facts(result)])


def milestone_table(rows: Rows) -> list[list[str]]:
    body = [[label, *(figure(row[name]) for name in TABLE_COLUMNS)] for label, row in rows.items()]
    return [["milestone", *TABLE_COLUMNS.values()], *body]


def iteration_table(result: Overview) -> list[list[str]]:
    body = [
        [
            str(step["iteration"]),
            with_interval(step["mfpt"], step["interval"], result.time_unit),
            f"{step['force_evaluations']:.3g}",
        ]
        for step in result.iterations
    ]
    return [["iteration", "MFPT", "force evaluations"], *body] if body else []


def full(result: Overview, rows: Rows) -> str:
    """The tables first, so that the headline is what stays on the screen."""
    tables = [columns(table) for table in (milestone_table(rows), iteration_table(result)) if table]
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
        ("Force evaluations:", f"{progress['force_evaluations']:.3g}"),
        ("MFPT so far:", mfpt),
    ]
    word = "Warning:" if progress["mfpt"] else "Because:"
    return columns([*rows, *((word, warning) for warning in progress["warnings"])])
