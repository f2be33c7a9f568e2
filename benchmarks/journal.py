"""Results written as they come, so that a broken run carries on where it stopped."""

import json
import sys
from pathlib import Path


class Journal:
    def __init__(self, path: Path):
        self._path = path
        self.folder = path.parent
        lines = path.read_text().splitlines(keepends=True) if path.exists() else []
        whole = [line for line in lines if line.endswith("\n")]
        if whole != lines:  # cut off in mid-line
            path.write_text("".join(whole))
        self.rows = [json.loads(line) for line in whole]

    def find(self, **key):
        return [row for row in self.rows if all(row.get(name) == value for name, value in key.items())]

    def once(self, measure, **key):
        """Record `measure()` under `key`, unless it is there already."""
        if not self.find(**key):
            row = key | measure()
            self.rows.append(row)
            with self._path.open("a") as file:
                print(json.dumps(row), file=file)
            print(json.dumps(row), file=sys.stderr, flush=True)
