"""Measure the promise on awkward meshes and tensors, against plain DOLFINx and SciPy.

    ./run mpirun -n 3 python benchmarks/awkward.py [--first SEED] [--count N]

The exit status is 1 if an answer is more than 1% off in silence, or if more than 5% of the problems
draw a warning or an error. docs/accuracy.md has the result.
"""

import argparse
import json
import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from accuracy import Row, say
from awkward_cases import SOLVERS, measure


def summarize(solver: str, rows: list[Row]) -> bool:
    """Print the figures of one solver, and return whether they keep the promise."""
    silent = [row for row in rows if not row["told"]]
    worst = max(silent, key=lambda row: row["error"])
    missed = sum(not row["error"] <= 0.01 for row in silent)
    told = len(rows) - len(silent)
    factored = sum(row["factored"] for row in rows)
    cycles = [n for row in rows if "bounds" not in row["case"] for n in row["cycles"] if n]
    say(f"== {solver}: {missed} of {len(rows)} above 1% in silence, and {told} warn or raise")
    say(f"== {solver}: the worst in silence is {worst['error']:.2%} ({worst['case']})")
    say(f"== {solver}: {factored} are factored; the others' median is {np.median(cycles)} cycles")
    return not missed and told <= 0.05 * len(rows)


def main() -> int:
    """Print one line of JSON for each problem and solver, and a summary for each solver."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, metavar="SEED")
    parser.add_argument("--count", type=int, default=300, metavar="N")
    arguments = parser.parse_args()
    rows = []
    for seed in range(arguments.first, arguments.first + arguments.count):
        for row in measure(seed):
            rows.append(row)
            say(json.dumps(row))
    kept = [summarize(name, [row for row in rows if row["solver"] == name]) for name in SOLVERS]
    return int(not all(kept))


if __name__ == "__main__":
    sys.exit(main())
