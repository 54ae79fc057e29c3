"""The cases on which the promise is measured. benchmarks/accuracy.py runs them all.

A case is a problem with two targets and the options of a solver and of its calls.
"""

import itertools
import math
from dataclasses import dataclass, field

import numpy as np
import scipy.ndimage
from cases import COMM, box, distorted, factorizations, gathered, noise

import lodocp
from lodocp import examples
from lodocp.problem.control import data_of

DIMENSION = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
TOLERANCES = (None, 1e-3, 1e-6)


def blobs(dimension, contrast, seed, pixels=24):
    """Winding bodies of one value, which fill a quarter of a background of 1."""
    random = np.random.RandomState(seed)
    smooth = scipy.ndimage.gaussian_filter(random.normal(size=(pixels,) * dimension), 1.2)
    inside = abs(smooth) < np.quantile(abs(smooth), 0.25)
    return lodocp.Raster(np.where(inside, contrast, 1.0), dimension=dimension)


def fractures(contrast, width, seed=0):
    """Twelve thin, oblique, finite fractures in the unit square or cube."""
    random = np.random.RandomState(seed)
    centres, angles = random.uniform(0.1, 0.9, (12, 2)), random.uniform(0, np.pi, 12)

    def coefficient(x):
        dx, dy = x[0] - centres[:, :1], x[1] + 0.3 * x[2] - centres[:, 1:]
        c, s = np.cos(angles)[:, None], np.sin(angles)[:, None]
        inside = (abs(c * dy - s * dx) < width / 2) & (abs(c * dx + s * dy) < 0.3)
        return np.where(inside.any(axis=0), contrast, 1.0)

    return coefficient


def fields(dimension, fine_cells):
    """The synthetic coefficients for a unit box with this many fine cells across, by name."""
    shape = (min(24, fine_cells),) * dimension
    named = {"uniform": 1.0, "oscillatory": examples.oscillatory(max(0.08, 5 / fine_cells))}
    named["heterogeneous"] = lodocp.Raster(1350 ** noise((dimension, *shape)), dimension=dimension)
    for contrast in (1e-6, 1e4, 1e8):
        if dimension == 2:
            named[f"channels {contrast:g}"] = examples.channels(contrast)
            named[f"inclusions {contrast:g}"] = examples.inclusions(contrast)
        else:
            named[f"bodies {contrast:g}"] = blobs(dimension, contrast, 0, shape[0])
    if dimension > 1:
        named["fractures"] = fractures(1e6, 1.5 / fine_cells)
    return named


def allowed(rtol):
    """The error at which a solve fails: the promised 1% itself, or 1.5 times a tighter rtol."""
    return rtol if rtol >= 0.01 else 1.5 * rtol


def targets(size):
    """A smooth and a discontinuous target for a box of this size, by name."""

    def unit(x):
        return x[: len(size)] / np.array(size)[:, None]

    def smooth(x):
        x = unit(x)
        return np.sin(np.pi * x[0]) * np.sin(2 * np.pi * x[min(1, len(x) - 1)]) + x[0] * np.exp(
            x[-1]
        )

    def ball(x):
        centre = np.array([0.43, 0.57, 0.5])[: len(size), None]
        return 1.0 * (np.linalg.norm(unit(x) - centre, axis=0) < 0.29)

    return {"smooth": smooth, "discontinuous": ball}


def least_gamma(problem):
    """The gamma at which the state follows the target to three fine cells of a typical A."""
    fine = data_of(problem)
    values = fine.samples.values
    total, count = fine.comm.allreduce(np.array([np.log(values).sum(), values.size]))
    nodes = problem.function_space.dofmap.index_map.size_global
    spacing = (fine.equation.volume / nodes) ** (1 / fine.hierarchy.dimension)
    return (3 * spacing) ** 4 / math.exp(total / count) ** 2


@dataclass
class Case:
    name: str
    problem: lodocp.ControlProblem
    targets: dict
    build: dict = field(default_factory=dict)
    call: dict = field(default_factory=dict)


def drawn(seed, comm=COMM, offset=0.0, unit=1.0, length=1.0):
    """A small case with a random cell type, coefficient, boundary, regions, bounds and gamma.

    The last three arguments add a constant to the state, and scale A and the domain.
    """
    random = np.random.RandomState(seed)
    cell = list(DIMENSION)[seed % len(DIMENSION)]
    dimension = DIMENSION[cell]
    refinement = random.randint(2, {1: 17, 2: 9, 3: 5}[dimension])
    counts = random.randint(*{1: (3, 40), 2: (3, 11), 3: (2, 4)}[dimension], dimension).tolist()
    coarse = (distorted if random.rand() < 0.3 else box)(cell, counts, comm=comm)
    coarse.geometry.x[:] *= length
    meshes, across = lodocp.NestedMeshes(coarse, refinement), refinement * min(counts)
    choices = fields(dimension, across)
    name = list(choices)[random.randint(len(choices))]
    plain = choices[name]
    if isinstance(plain, lodocp.Raster):
        coefficient = lodocp.Raster(unit * plain.values, dimension=dimension)
    else:
        coefficient = (lambda x: unit * plain(x / length)) if callable(plain) else unit * plain

    data, wanted = {"boundary_values": offset}, random.rand(7) < 0.35
    if wanted[0]:
        data["dirichlet"] = lambda x: x[0] < 1e-9 * length
    if wanted[1]:
        data["boundary_values"] = lambda x: offset + 1 - (x[0] - x[1] ** 2 / length) / length
    if wanted[2]:
        data["source"] = lambda x: unit / length**2 * 9 * np.sin(7 * x[0] / length)
    if wanted[3]:
        data["observation"] = lambda x: x[0] + x[1] > 0.3713 * length
    if wanted[4]:
        data["control_region"] = lambda x: x[0] < 0.7071 * length
    least = least_gamma(lodocp.ControlProblem(meshes, coefficient))
    gamma = least * (length**4 / unit**2 / least) ** random.rand() ** 2
    problem = lodocp.ControlProblem(meshes, coefficient, gamma, **data)
    shapes = targets([length] * dimension)
    moved = {key: lambda x, shape=shape: offset + shape(x) for key, shape in shapes.items()}
    features = [
        "no-flow",
        "values",
        "source",
        "observation",
        "control region",
        "decoupled",
        "bounds",
    ]
    label = ", ".join(
        [f"seed {seed}", cell, f"refinement {refinement}", name, *np.array(features)[wanted]]
    )
    case = Case(label, problem, moved, {"coupled": False} if wanted[5:].any() else {})
    if wanted[6]:
        with lodocp.FineSolver(problem) as solver:
            control = gathered(solver.solve(moved["smooth"]).control)[1]
        case.call["bounds"] = tuple(np.quantile(control[control != 0], [0.213, 0.811]))
    return case


def drawn_kind(seed, comm=COMM):
    """A case of high contrast with random walls, kind of control, observation and inequalities."""
    random = np.random.RandomState(seed)
    cell = list(DIMENSION)[1 + seed % 4]
    dimension = DIMENSION[cell]
    counts, refinement = ([8, 7], 6) if dimension == 2 else ([3, 3, 3], 4)
    meshes = lodocp.NestedMeshes(box(cell, counts, comm=comm), refinement)
    contrast = random.choice([1e-4, 1e4, 1e6])
    field = blobs(dimension, contrast, seed, 12 * (4 - dimension))
    walls = {
        "flux": {"dirichlet": lambda x: x[0] < 1e-9, "flux": lambda x: 1 - 2 * x[1]},
        "robin": {"dirichlet": False, "robin": lambda x: 5 * x[1], "flux": 1.0},
        "reaction": {"dirichlet": False, "reaction": blobs(dimension, 100.0, 1, 12)},
        "sealed": {"dirichlet": False, "source": lambda x: np.sin(7 * x[0])},
    }
    controls = {
        "spread": {},
        "face": {"control_boundary": lambda x: x[0] > 1 - 1e-9},
        "wells": {"wells": random.uniform(0.1, 1, (5, dimension))},
    }
    observations = {"field": {}, "sensors": {"sensors": random.uniform(0.1, 1, (9, dimension))}}
    chosen = [random.choice(list(table)) for table in (walls, controls, observations)]
    data = walls[chosen[0]] | controls[chosen[1]] | observations[chosen[2]]
    gamma, shapes = 10 ** random.uniform(-6, -1), targets([1.0] * dimension)
    problem = lodocp.ControlProblem(meshes, field, gamma, **data)
    chosen.append(random.choice(["free", "desired", "bounds", "state bounds"]))
    label = f"seed {seed}, {cell}, contrast {contrast:g}, gamma={gamma:.0e}, {', '.join(chosen)}"
    case = Case(label, problem, {"smooth": shapes["smooth"]})
    with lodocp.FineSolver(problem) as solver:
        free = solver.solve(shapes["smooth"])
    control = gathered(free.control)[1] if free.rates is None else free.rates
    low, high = np.quantile(control[control != 0], [0.213, 0.811])
    if chosen[3] == "desired":
        case.call["desired_control"] = high
    elif chosen[3] == "bounds":
        case.build["coupled"], case.call["bounds"] = False, (min(low, -1), max(high, 1))
    elif chosen[3] == "state bounds":
        state = gathered(free.state)[1]
        case.call["state_bounds"] = (None, max(0.0, state.max() - 0.2 * np.ptp(state)))
    return case


def worst(solution, reference):
    """The largest of the three errors that `rtol` bounds."""
    error = solution.relative_error(reference)
    return max(error.energy, error.state, error.control)


def measure(case, tolerances=TOLERANCES):
    """Yield the figures of a case, for both solvers, each of its targets and each tolerance."""
    with (
        lodocp.FineSolver(case.problem, "direct") as fine,
        lodocp.MultiscaleSolver(case.problem, **case.build) as multiscale,
        lodocp.FineSolver(case.problem, rtol=0.01) as multigrid,
    ):
        solvers = {"multiscale": multiscale, "multigrid": multigrid}
        for name, target in case.targets.items():
            reference = fine.solve(target, **case.call)
            for (kind, solver), rtol in itertools.product(solvers.items(), tolerances):
                with factorizations() as log:
                    solution = solver.solve(target, rtol=rtol, **case.call)
                energy = solution.relative_error(reference).energy
                yield {
                    "solver": kind,
                    "factored": bool(log),
                    "target": name,
                    "rtol": rtol or solver.rtol,
                    "error": worst(solution, reference),
                    "energy": energy,
                    "estimate": solution.error_estimate,
                    "iterations": None
                    if {"bounds", "state_bounds"} & set(case.call)
                    else solution.iterations,
                    "outer steps": solution.iterations
                    if {"bounds", "state_bounds"} & set(case.call)
                    else None,
                    "cycles": solution.krylov_iterations,
                }
