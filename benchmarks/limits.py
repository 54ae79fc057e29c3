"""Time limits that cannot be met against one that just can, for every kind of control.

    ./run python benchmarks/limits.py [CELLS]

The table has the time of the feasible solve, and the time of each refusal over that.
"""

import contextlib
import sys
from functools import partial
from pathlib import Path
from typing import Any

from timing import COMM, median  # isort: skip

import lodocp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from limit_cases import CONTROLS, SOLVERS, Dewatering


def refuse(case: Dewatering, solver: Any, share: float) -> None:
    """Solve for a limit beyond the control's reach, which must raise."""
    with contextlib.suppress(lodocp.InfeasibleError):
        case.solve(solver, share)
        raise SystemExit(f"A limit at {share} of the reach was solved.")


def main() -> None:
    """Print the time of the feasible solve, and the others' times over that."""
    cells = int(sys.argv[1]) if sys.argv[1:] else 96
    lines = ["| control | solver | 0.95 | 1.05 | 4 |", "| --- | --- | --- | --- | --- |"]
    for control in CONTROLS:
        case = Dewatering(control, cells, head=120.0)
        for name, make in SOLVERS.items():
            solver = make(case.problem)
            feasible = median(partial(case.solve, solver, 0.95), 1)
            others = (median(partial(refuse, case, solver, share), 1) for share in (1.05, 4.0))
            ratios = " | ".join(f"{seconds / feasible:.2f}" for seconds in others)
            lines.append(f"| {control} | {name} | {feasible:.2g} s | {ratios} |")
    if COMM.rank == 0:
        print("\n".join(lines))


if __name__ == "__main__":
    main()
