"""A benchmark's results as a JSON file, which gains a line for each run."""

import contextlib
import json
import sys


def load(path, marks):
    """Returns the stored runs by their keys. `marks` are the format's name and version."""
    if not path.exists():
        return {}
    with contextlib.suppress(ValueError, TypeError, KeyError):
        stored = json.loads(path.read_bytes())
        if all(stored[name] == value for name, value in marks.items()):
            return stored["runs"]
    sys.exit(f"{path} does not hold this benchmark's results: name another file with --json")


def save(path, key, run, marks):
    runs = load(path, marks) | {key: run}
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(runs[key])}" for key in sorted(runs))
    draft = path.with_suffix(".partial")
    draft.write_text(f'{json.dumps(marks)[:-1]}, "runs": {{\n{lines}\n}}}}\n')
    draft.replace(path)
