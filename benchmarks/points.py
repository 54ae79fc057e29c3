"""Measure the promise for wells and sensors, against optima in 90 digits.

    ./run python benchmarks/points.py [COUNT]

The exit status is 1 if an answer misses its tolerance in silence, or if over 2% draw a warning.
docs/accuracy.md describes the cases.
"""

import argparse
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from accuracy import say
from exact import SOLVERS, drawn_points, measure_points


def main() -> int:
    """Print each case's errors, and a summary for each solver."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=300)
    count, missed = parser.parse_args().count, False
    quiet: dict[str, list[float]] = {name: [] for name in SOLVERS}
    for case in map(drawn_points, range(count)):
        for name, error, warnings in measure_points(case):
            say(f"{case.name}; {name}: {error:.1e} {' '.join(warnings)}")
            quiet[name] += [] if warnings else [error]
    for name, errors in quiet.items():
        say(f"== {name}: worst {max(errors):.1e}; {count - len(errors)} of {count} warn")
        missed |= not max(errors) <= 0.01 or len(errors) < 0.98 * count
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
