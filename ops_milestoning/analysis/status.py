"""How far a run has come."""

from collections import Counter
from typing import Any

from ..errors import MilestoningError
from ..kinetics.labels import label_of
from .analyze import analyze
from .sources import open_study
from .text import columns, with_interval


def progress_of(source: Any) -> dict[str, Any]:
    with open_study(source) as study:
        samples: Counter[str] = Counter()
        for batch in study.batches:
            if batch.meta["kind"] != "restart":
                samples[label_of(batch.face)] += batch.meta["usable"]
        progress = {
            "method": study.method,
            "backend": study.archives[0].header["backend"],
            "batches_done": len(study.batches),
            "batches_waiting": sum(len(archive.unfinished_tasks) for archive in study.archives),
            "iteration": study.iteration,
            "samples": dict(samples),
            "force_evaluations": study.force_evaluations,
            "time_unit": study.description["time unit"],
        }
    try:
        result = analyze(source)
    except MilestoningError as error:
        return progress | {"mfpt": None, "mfpt_interval": None, "warnings": [str(error)]}
    found = {"mfpt": result.mfpt, "mfpt_interval": result.mfpt_interval}
    return progress | found | {"warnings": result.warnings}


def describe(progress: dict[str, Any]) -> str:
    counts = list(progress["samples"].values()) or [0]
    done, waiting = progress["batches_done"], progress["batches_waiting"]
    samples = f"{sum(counts)} on {len(progress['samples'])} milestones"
    samples += f" ({min(counts)} to {max(counts)} each)"
    is_long = progress["method"].startswith("long")
    rows = [
        (
            "Method:",
            progress["method"]
            + f", iteration {progress['iteration']}" * bool(progress["iteration"]),
        ),
        ("Back end:", progress["backend"]),
        ("Batches:", f"{done} done, {waiting} planned and not yet done"),
        ("Transitions:", sum(counts)) if is_long else ("Samples:", samples),
        ("Force evaluations:", f"{progress['force_evaluations']:.3g}"),
        (
            "MFPT so far:",
            with_interval(progress["mfpt"], progress["mfpt_interval"], progress["time_unit"]),
        ),
    ]
    word = "Warning:" if progress["mfpt"] else "Because:"
    return columns([*rows, *((word, warning) for warning in progress["warnings"])])
