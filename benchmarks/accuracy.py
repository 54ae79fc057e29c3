"""Measure the promise: the errors, their estimate and the iterations, against FineSolver.

    ./run python benchmarks/accuracy.py [--data DIR] [GROUP...]

DIR holds the public SPE10 files; the groups that need them are left out without it. The exit status
is 1 if an answer misses the default tolerance or 1e-3. At 1e-6 the rounding of both the solver and
the reference shows, so misses there are only counted. docs/accuracy.md describes the groups.
"""

import argparse
import json
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import lodocp

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import sweep
from cases import COMM, box
from sweep import Case

Row = dict[str, Any]
MESHES = {
    "interval": ([32], 16),
    "triangle": ([10, 10], 7),
    "quadrilateral": ([16, 16], 8),
    "tetrahedron": ([4, 4, 4], 4),
    "hexahedron": ([6, 6, 6], 4),
}
# Below this the reference's own rounding error shows, at the highest contrasts of the sweep.
ROUNDING = 1e-6


def over_gamma(
    name: str, meshes: lodocp.NestedMeshes, field: Any, size: list[float], count: int = 4
) -> Iterator[Case]:
    """Yield a field for gammas from 1 to 1e-14, and for two that its solver is not built for."""
    plain, targets = lodocp.ControlProblem(meshes, field), sweep.targets(size)
    targets["arch"] = lambda x: np.sin(np.pi * x[: len(size)] / np.c_[size]).prod(axis=0)
    gammas = np.geomspace(1, sweep.least_gamma(plain), count).tolist()
    for gamma in [*gammas, 1e-14]:
        yield Case(
            f"{name}, gamma={gamma:.1e}", lodocp.ControlProblem(meshes, field, gamma), targets
        )
    if count > 3:
        for gamma in gammas[-2:]:
            label = f"{name}, called with gamma={gamma:.1e}"
            yield Case(label, plain, targets, {}, {"gamma": gamma})


def synthetic(_: Path | None) -> Iterator[Case]:
    """Yield every synthetic field on every cell type."""
    for cell, (counts, refinement) in MESHES.items():
        meshes = lodocp.NestedMeshes(box(cell, counts), refinement)
        for name, field in sweep.fields(len(counts), counts[0] * refinement).items():
            yield from over_gamma(f"{cell}, {name}", meshes, field, [1.0] * len(counts))


def features(_: Path | None) -> Iterator[Case]:
    """Yield random small cases with walls, data, regions and bounds, at refinements from 2."""
    return map(sweep.drawn, range(300))


def kinds(_: Path | None) -> Iterator[Case]:
    """Yield random cases of high contrast with walls, wells, sensors and state bounds."""
    return map(sweep.drawn_kind, range(120))


def layers(data: Path | None) -> Iterator[Case]:
    """Yield all layers of SPE10 model 2, on 12 by 44 coarse cells."""
    if data is not None:
        meshes = lodocp.NestedMeshes(box("quadrilateral", [12, 44], [1.2, 2.2]), 5)
        for number, layer in enumerate(np.load(data / "spe10" / "model2.npz")["kx"], start=1):
            yield from over_gamma(f"layer {number}", meshes, lodocp.Raster(layer), [1.2, 2.2], 3)


def block(data: Path | None) -> Iterator[Case]:
    """Yield a block of 30 by 30 by 20 cells from its channelled layers."""
    if data is not None:
        model, size = np.load(data / "spe10" / "model2.npz"), [0.6, 0.3, 0.04]
        values = np.array([model[key][50:70, 50:80, 10:40] for key in ("kx", "kx", "kz")], float)
        meshes = lodocp.NestedMeshes(box("hexahedron", [6, 6, 4], size), 5)
        yield from over_gamma("block", meshes, lodocp.Raster(values), size)


def measured(case: Case) -> Iterator[Row]:
    """Yield the figures of all solves of a case, without the tightest if rounding refuses that."""
    about = {"case": case.name, "dimension": case.problem.meshes.fine.topology.dim}
    try:
        solves = list(sweep.measure(case))
    except lodocp.ConvergenceError as error:
        say(f"== refused: {case.name}: {error}")
        solves = list(sweep.measure(case, sweep.TOLERANCES[:-1]))
    return (about | figures for figures in solves)


def is_too_far(row: Row) -> bool:
    """Return whether an answer is further from the reference than its tolerance allows."""
    return row["error"] > sweep.allowed(row["rtol"])


def summarize(group: str, rows: list[Row]) -> None:
    """Print the range of each figure for each solver, and how often the space saves a cycle."""
    say(f"== {group}: {len({(row['case'], row['target']) for row in rows})} cases")
    for solver in ("multiscale", "multigrid"):
        own = [row for row in rows if row["solver"] == solver]
        for rtol in sorted({row["rtol"] for row in own}, reverse=True):
            mine = [row for row in own if row["rtol"] == rtol]
            top = max(mine, key=lambda row: row["error"])
            steps = {
                d: max(r["iterations"] or 0 for r in mine if r["dimension"] == d)
                for d in sorted({r["dimension"] for r in mine})
            }
            worst = f"worst {top['error']:.2e} ({top['case']})"
            misses = f"{sum(map(is_too_far, mine))} of {len(mine)} miss"
            say(f"== {solver}, rtol={rtol:g}: {misses}; {worst}; most steps {steps}")
        ratios = [row["estimate"] / row["energy"] for row in own if row["energy"] > ROUNDING]
        say(f"== {solver}, estimate over error: {min(ratios):.2f} to {max(ratios):.2f}")
    default = [r for r in rows if r["rtol"] == 0.01 and r["dimension"] == 2 and r["iterations"]]
    pairs = list(zip(default[::2], default[1::2], strict=True))
    saved = sum(ours["iterations"] < plain["iterations"] for ours, plain in pairs)
    say(f"== the space saves a cycle in {saved} of {len(pairs)} 2D cases")
    factored = {row["case"] for row in rows if row["factored"]}
    say(f"== a factorization took over in {len(factored)} problems")


def say(line: str) -> None:
    """Print on the first rank."""
    if COMM.rank == 0:
        print(line, flush=True)


def main() -> int:
    """Print one line of JSON for each solve, and a summary for each group."""
    groups = {group.__name__: group for group in (synthetic, features, kinds, layers, block)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(groups))
    parser.add_argument("--data", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    missed = False
    warnings.filterwarnings(
        "ignore", "(target|source) changes|coefficient ", lodocp.AccuracyWarning
    )
    for group in arguments.groups or groups:
        rows: list[Row] = []
        for case in groups[group](arguments.data):
            for row in measured(case):
                rows.append(row)
                say(json.dumps(row))
        if rows:
            summarize(group, rows)
        missed |= any(is_too_far(row) for row in rows if row["rtol"] > ROUNDING)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
