"""Whole models, each beside the short special-purpose code that it would replace, on one core.

FOLDER holds `models.py`, whose `measure(name)` times each of its `MODELS` in a new process.
"""

import argparse
import importlib
import sys
from pathlib import Path

from common import duration, print_header, print_machine, print_row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", nargs="+")
    options = parser.parse_args()
    sys.path.append(str(options.folder))
    models = importlib.import_module("models")
    print_machine()
    print_header("model", "jaxvi", "special-purpose code", "ratio", "set-up", "its set-up")
    for name in options.only or models.MODELS:
        result = models.measure(name)
        if result is None or not result["right"]:
            print_row([name, "no right answer", "", "", "", ""])
            continue
        ours, theirs = result["warm"], result["their_warm"]
        set_up = (f"{max(result[key], 0):.0f} s" for key in ("set_up", "their_set_up"))
        print_row([name, duration(ours), duration(theirs), f"{ours / theirs:.2f}", *set_up])


if __name__ == "__main__":
    main()
