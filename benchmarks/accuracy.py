"""Measure the error, its estimate and the iteration to a tolerance, against fine solutions.

    ./run python benchmarks/accuracy.py [--data DIR] [GROUP...]

DIR holds the public SPE10 files; the groups that need them are left out without it.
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
from lodocp import examples

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import cases

Case = tuple[str, lodocp.ControlProblem, Any, dict[str, Any]]
TOLERANCES = (1e-3, 1e-6, 1e-9)


def reference(data: Path | None) -> Iterator[Case]:
    """Yield the cases that have independent reference values."""
    for case in (case for group in cases.REFERENCE.values() for case in group):
        if data is not None or not case["coefficient"].startswith("spe10"):
            cases.DATA = data
            problem = cases.reference_problem(case)
            yield cases.case_name(case), problem, cases.TARGETS[case["target"]], {"case": case}


def gamma(_: Path | None) -> Iterator[Case]:
    """Yield the oscillatory example for gamma from 1 to 1e-10, in both spaces."""
    for value in 10.0 ** -np.arange(0, 11, 2):
        problem = cases.square_problem(16, 8, examples.oscillatory(0.08), value)
        for coupled in (True, False):
            yield f"gamma={value:g} coupled={coupled}", problem, 1.0, {"coupled": coupled}


def shapes(_: Path | None) -> Iterator[Case]:
    """Yield simplices and 3D, each with the default and with a deliberately poor space."""
    field = lodocp.Raster(1350 ** cases.noise((3, 12, 12, 12)))
    for name, mesh, refinement, coefficient in [
        (
            "quadrilaterals",
            cases.box("quadrilateral", [20, 20]),
            8,
            cases.coefficient("heterogeneous_log"),
        ),
        ("L-shape", cases.l_shape(12), 8, examples.oscillatory(0.08)),
        ("hexahedra", cases.box("hexahedron", [6] * 3), 4, field),
        ("tetrahedra", cases.box("tetrahedron", [4] * 3), 6, field),
    ]:
        problem = lodocp.ControlProblem(lodocp.NestedMeshes(mesh, refinement), coefficient)
        yield name, problem, 1.0, {}
        yield f"{name}, poor", problem, 1.0, {"steps": 1, "layers": 1}


def contrast(_: Path | None) -> Iterator[Case]:
    """Yield the map of contrast against gamma, at H = 1/16 and h = 1/128."""
    for field in (examples.inclusions, examples.channels):
        for ratio in (1e0, 1e2, 1e4, 1e6):
            for value in (1.0, 1e-4, 1e-6, 1e-8):
                problem = cases.square_problem(16, 8, field(ratio), value)
                yield f"{field.__name__} {ratio:g} gamma={value:g}", problem, 1.0, {}


def spe10(data: Path | None) -> Iterator[Case]:
    """Yield all layers of SPE10 model 2, on 12 by 44 coarse cells."""
    if data is not None:
        meshes = lodocp.NestedMeshes(cases.box("quadrilateral", [12, 44], [1.2, 2.2]), 5)
        for number, layer in enumerate(np.load(data / "spe10" / "model2.npz")["kx"], start=1):
            yield f"layer {number}", lodocp.ControlProblem(meshes, lodocp.Raster(layer)), 1.0, {}


def measure(problem: lodocp.ControlProblem, target: Any, options: dict[str, Any]) -> dict[str, Any]:
    """Return the figures of one case."""
    case = options.pop("case", None)
    with lodocp.FineSolver(problem) as solver:
        fine = solver.solve(target)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        solver = lodocp.MultiscaleSolver(problem, **options)
    solution = solver.solve(target)
    error = solution.relative_error(fine)
    row = {"error": error.energy, "control": error.control, "warnings": len(caught)}
    row["estimate/error"] = solution.error_estimate / error.energy
    if case is not None:
        row["energy/ideal"] = error.energy / case["ideal"]["energy"]
        row["l2/ideal"] = error.l2 / case["ideal"]["l2"]
    for rtol in TOLERANCES:
        try:
            solution = solver.solve(target, rtol=rtol)
        except lodocp.ConvergenceError:
            row[f"refused {rtol:g}"] = 1
            continue
        row[f"steps {rtol:g}"] = solution.iterations
        row[f"error/rtol {rtol:g}"] = solution.relative_error(fine).energy / rtol
    solver.close()
    return row


def main() -> None:
    """Print one line of JSON for each case, and the range of each figure for each group."""
    groups = {group.__name__: group for group in (reference, gamma, shapes, contrast, spe10)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(groups))
    parser.add_argument("--data", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    for group in arguments.groups or groups:
        rows = []
        for name, *case in groups[group](arguments.data):
            rows.append({key: float(f"{x:.3g}") for key, x in measure(*case).items()})
            print(name, json.dumps(rows[-1]), flush=True)
        for key in dict.fromkeys(key for row in rows for key in row):
            values = [row[key] for row in rows if key in row]
            print(
                f"== {group}: {key} from {min(values):g} to {max(values):g} ({len(values)} cases)"
            )


if __name__ == "__main__":
    main()
