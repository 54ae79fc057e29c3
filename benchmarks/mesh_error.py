"""Compare `mesh_error` with the distance from a mesh 8 times finer in 2D, and 4 times in 3D.

    ./run python benchmarks/mesh_error.py --data DIR [WORD...]

A WORD chooses the cases that have it in their names. The command exits with 1 if an estimate is off
by more than a factor 2. docs/accuracy.md has the results.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from timing import seconds  # isort: skip

import numpy as np
from accuracy import say

import lodocp

PART = Path(__file__).parents[1] / "demos" / "bracket.msh"
# Takes a refinement to a problem, a target and the keywords of a solve.
type Case = Callable[[int], tuple[Any, Any, dict[str, Any]]]


def wave(x: np.ndarray) -> np.ndarray:
    """Return a wave about the level 1."""
    return 1 + np.sin(3 * x[0] + 2 * x[1] + x[2])


def on_field(field: lodocp.Raster, gamma: float, refinement: int, **data: Any) -> tuple:
    """Return the case of a field on its own cells."""
    mesh = lodocp.mesh_of(field, refinement)
    return lodocp.ControlProblem(mesh, field, gamma, **data), wave, {}


def part(refinement: int) -> tuple:
    """Return the case of a Gmsh part of several materials."""
    mesh = lodocp.read_mesh(PART, subdivide=refinement)
    d = mesh.mesh.topology.dim
    materials = [name for name, (at, _) in mesh.names.items() if at == d]
    points = np.vstack(mesh.mesh.comm.allgather(mesh.mesh.geometry.x))
    size = np.ptp(points, axis=0).max()
    coefficient = {name: 30.0**number for number, name in enumerate(materials)}
    problem = lodocp.ControlProblem(mesh, coefficient, 1e-6 * size**4)
    return problem, lambda x: wave(x / size), {}


def with_actuators(field: lodocp.Raster, refinement: int) -> tuple:
    """Return the case of bounded wells, a screen and a wall's flux."""
    actuators = {
        "A": (0.31, 0.52),
        "B": (0.9, 1.6),
        "screen": lodocp.Screen((0.5, 1.0), (0.7, 1.4)),
        "river": lodocp.WallFlux(lambda x: x[1] < 1e-9),
    }
    walls = {"actuators": actuators, "dirichlet": lambda x: x[1] > 2.2 - 1e-9}
    problem, target, _ = on_field(field, 1e-7, refinement, **walls)
    return problem, target, {"bounds": (-100, 300)}


def in_time(field: lodocp.Raster, refinement: int) -> tuple:
    """Return the case of a moving target, with the steps refined as the cells are."""
    problem, *_ = on_field(field, 1e-5, refinement)
    season = lodocp.TransientProblem(problem, np.linspace(0, 0.05, 10 * refinement + 1))
    return season, lambda x, t: 20 * t * wave(x + 20 * t), {}


def cases(data: str) -> Iterator[tuple[str, Case]]:
    """Yield the cases with their names."""
    model = np.load(Path(data, "spe10", "model2.npz"))
    layers = {
        number: lodocp.Raster(model["kx"][number - 1], [(0, 1.2), (0, 2.2)])
        for number in range(4, 86, 9)
    }
    for number, field in layers.items():
        yield f"SPE10, layer {number}", partial(on_field, field, 1e-4)
    block = lodocp.Raster(model["kx"][40:52, 60:80, 20:40], [(0, 0.4), (0, 0.2), (0, 0.024)])
    yield "SPE10, a block in 3D", partial(on_field, block, 1e-8)
    squares = np.indices((64, 64)) // 4
    for contrast in (10, 1000):
        board = lodocp.Raster(np.where(squares.sum(axis=0) % 2, contrast, 1.0))
        yield f"a checkerboard of contrast {contrast}", partial(on_field, board, 1e-4 / contrast)
    corner = lodocp.Raster(np.ones((64, 64)), active=(squares < 8).any(axis=0))
    yield "a re-entrant corner", partial(on_field, corner, 1e-3)
    yield "a Gmsh part", part
    yield "actuators", partial(with_actuators, layers[49])
    yield "in time", partial(in_time, lodocp.examples.channels(1e2))


def solved(case: Case, refinement: int, **keywords: Any) -> Any:
    """State a case and solve it."""
    problem, target, call = case(refinement)
    return lodocp.solve(problem, target, **call, **keywords)


def measure(name: str, case: Case) -> bool:
    """Print one row of the table, and return whether both estimates are within a factor 2."""
    solution = solved(case, 1)
    estimate = solution.mesh_error()
    pairs = [(seconds(solution.mesh_error), seconds(lambda: solved(case, 2))) for _ in range(3)]
    ours, once = np.median(pairs, axis=0)
    is_3d = case(1)[0].mesh.topology.dim == 3
    distance = solution.relative_error(solved(case, 4 if is_3d else 8, rtol=1e-3))
    ratios = np.divide(estimate[:2], (distance.state, distance.control))
    figures = f"{distance.state:.2%} | {ratios[0]:.2f} | {distance.control:.2%} | {ratios[1]:.2f}"
    say(f"| {name} | {figures} | {ours / once:.2f} |")
    return bool((abs(np.log2(ratios)) <= 1).all())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("words", nargs="*", default=[""], metavar="WORD")
    parser.add_argument("--data", metavar="DIR", required=True, help="the folder of public fields")
    options = parser.parse_args()
    say("| case | state | estimate over that | control | estimate over that | time |")
    chosen = (pair for pair in cases(options.data) if any(w in pair[0] for w in options.words))
    sys.exit([measure(*pair) for pair in chosen].count(False) > 0)
