"""Tables for pandas and spreadsheets, and the rule that no file of the user's is replaced."""

from pathlib import Path
from typing import TYPE_CHECKING

from ..errors import MilestoningError
from ..hints import FilePath, Json
from .plain import Rows

if TYPE_CHECKING:
    import pandas as pd

SIGNATURE = "made by ops_milestoning"
_CSV_HEADER = "milestone,samples,lifetime,lifetime_low,lifetime_high,committor,"


def check_replaceable(path: FilePath) -> Path:
    """A path that is free, or holds an earlier plot, report or table of ours."""
    path = Path(path)
    if not path.parent.is_dir():
        raise MilestoningError(f"the folder {path.parent} does not exist")
    if path.exists():
        is_small_file = path.is_file() and path.stat().st_size < 1e8
        content = path.read_bytes() if is_small_file else b""
        if SIGNATURE.encode() not in content and not content.startswith(_CSV_HEADER.encode()):
            raise MilestoningError(f"{path} exists and is not ours to replace: choose another name")
    return path


def check_image_name(path: FilePath) -> None:
    if check_replaceable(path).suffix.lower() not in (".png", ".pdf", ".svg"):
        raise MilestoningError(f"the plot {path} must end in .png, .pdf or .svg")


def dataframe(rows: Rows) -> "pd.DataFrame":
    import pandas as pd

    flat: dict[str, Json] = {}
    for label, row in rows.items():
        flat[label] = {}
        for name, value in row.items():
            if name.endswith("_interval") and not name.startswith("next"):
                ends = (name.replace("interval", end) for end in ("low", "high"))
                flat[label].update(zip(ends, value or (None, None), strict=True))
            elif not name.startswith("next"):
                flat[label][name] = value
    frame = pd.DataFrame.from_dict(flat, orient="index", dtype=float).astype({"samples": int})
    return frame.rename_axis("milestone")


def write_csv(frame: "pd.DataFrame", path: FilePath) -> None:
    # A spreadsheet would run a label such as "=1+1" as a formula.
    safe = frame.rename(index=lambda label: f"'{label}" if label[0] in "=+-@\t\r" else label)
    safe.to_csv(check_replaceable(path), encoding="utf-8")
