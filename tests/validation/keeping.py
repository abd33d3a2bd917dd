"""Results of long checks are kept in out/validation, so that an interrupted check goes on."""

import functools
import json
import os
from pathlib import Path

FOLDER = Path(os.environ.get("VALIDATION_FOLDER", "out/validation"))
WORKERS = int(os.environ.get("VALIDATION_WORKERS", 0)) or None


def kept(compute):
    @functools.wraps(compute)
    def cached(*arguments):
        FOLDER.mkdir(parents=True, exist_ok=True)
        path = FOLDER / ("-".join(map(str, [compute.__name__, *arguments])) + ".json")
        if not path.exists():
            path.with_suffix(".part").write_text(json.dumps(compute(*arguments)))
            path.with_suffix(".part").replace(path)
        return json.loads(path.read_text())

    return cached
