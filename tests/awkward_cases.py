"""Seeded problems on awkward meshes, each with its answers from plain DOLFINx and SciPy.

benchmarks/awkward.py runs 300 of them, and tests/solvers/test_awkward_meshes.py runs ten.
"""

import warnings
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
import ufl
from cases import COMM, arrays_of, factorizations, mesh_from
from dolfinx import fem, mesh
from scipy.spatial.transform import Rotation

import lodocp

SHAPES = ("delaunay", "sheared", "graded", "slab", "regular")
TENSORS = ("scalar", "rotated", "circular")
KINDS = ("everywhere", "regions", "wall control", "bounds", "state")
SOLVERS = {
    "MultiscaleSolver": lodocp.MultiscaleSolver,
    "FineSolver": lambda problem: lodocp.FineSolver(problem, rtol=0.01),
}


def rotation(random, dimension):
    if dimension == 3:
        return Rotation.from_rotvec(random.normal(size=3)).as_matrix()
    return Rotation.from_rotvec([0, 0, random.uniform(0, np.pi)]).as_matrix()[:2, :2]


class Awkward:
    """One problem. Its mesh is a linear image of a mesh of the unit box."""

    def __init__(self, seed):
        random = np.random.default_rng(seed)
        self.shape = SHAPES[seed % 5]
        self.kind = KINDS[seed // 5 % 5]
        self.tensor = random.choice(TENSORS[self.shape == "regular" :])
        self.dimension = 2 + int(random.random() < 0.4)
        self._draw_mesh(random)
        self._draw_coefficient(random)
        self.walls = random.choice(["fixed", "one side", "robin"])
        if self.kind == "wall control" and self.walls == "fixed":
            self.walls = "one side"
        self.robin = 10 ** random.uniform(-1, 2)
        self.decades_of_gamma = random.uniform(-7, 1)
        self.waves = random.uniform(-6, 6, self.dimension)
        words = (self.shape, self.cell, self.tensor, self.walls, self.kind)
        self.name = f"seed {seed}: {', '.join(words)}"

    def _draw_mesh(self, random):
        dimension = self.dimension
        cells = [("triangle", "quadrilateral"), ("tetrahedron", "hexahedron")][dimension - 2]
        self.cell = cells[self.shape != "delaunay" and random.integers(2)]
        self.map = np.eye(dimension)
        if self.shape == "delaunay":
            self.unit_points = random.random((random.integers(500, 2000), dimension))
            self.cells = scipy.spatial.Delaunay(self.unit_points).simplices
            return
        counts = random.integers(*[(20, 50), (7, 13)][dimension - 2], dimension)
        self.unit_points, self.cells = arrays_of(self.cell, counts.tolist())
        if self.shape == "sheared":
            self.map[1, 0] = random.uniform(1, 10) * random.choice([-1, 1])
        if self.shape == "slab":
            self.map[-1, -1] = 10 ** random.uniform(-3, -1)
            self.map = rotation(random, dimension) @ self.map
        if self.shape == "graded":
            for axis in range(random.integers(1, dimension + 1)):
                widths = np.geomspace(10 ** random.uniform(-6, -1), 1, counts[axis])
                widths = random.permutation(widths) if random.random() < 0.3 else widths
                faces = np.append(0, widths.cumsum()) / widths.sum()
                numbers = np.rint(self.unit_points[:, axis] * counts[axis]).astype(int)
                self.unit_points[:, axis] = faces[numbers]

    def _draw_coefficient(self, random):
        self.anisotropy = 1.0 if self.tensor == "scalar" else 10 ** random.uniform(1, 6)
        self.fibre = rotation(random, self.dimension)[0]
        self.pixels = (10 ** random.choice([0, 2, 4])) ** random.random((7,) * self.dimension)

    def unit(self, x):
        """Take `(3, n)` points back to the unit box."""
        return np.linalg.solve(self.map, x[: self.dimension])

    def coefficient(self, x):
        unit = self.unit(x)
        scalar = self.pixels[*(unit * 6.987).astype(int)]
        if self.tensor == "scalar":
            return scalar
        fibre = self.fibre[:, None] + 0 * unit
        if self.tensor == "circular":
            fibre[:] = 0
            fibre[:2] = 0.513 - unit[1], unit[0] - 0.487
            fibre /= np.linalg.norm(fibre, axis=0)
        along = (self.anisotropy - 1) * fibre[:, None] * fibre
        return scalar * (np.eye(self.dimension)[..., None] + along)

    def fields(self, x):
        """The targets, or for the state equation the controls."""
        unit = self.unit(x)
        return [1 + 0 * unit[0], unit[0] - 0.3 * unit[-1], np.sin(self.waves @ unit + 1)]

    def observed(self, x):
        return self.unit(x)[1] > 0.2713

    def controlled(self, x):
        return self.unit(x)[0] < 0.7071

    def mesh(self, comm):
        return mesh_from(self.cell, self.unit_points @ self.map.T, self.cells, comm)

    def side(self, domain, end):
        """The boundary facets at one end, 0 or 1, of the first axis; all for None."""
        margin = 0.3 if self.shape == "delaunay" else 1e-11

        def marker(x):
            return abs(self.unit(x)[0] - (end or 0)) < (2 if end is None else margin)

        return np.sort(mesh.locate_entities_boundary(domain, self.dimension - 1, marker))

    def fixed_facets(self, domain):
        return self.side(domain, None if self.walls == "fixed" else 0)

    def problem(self, gamma, comm=COMM):
        domain = self.mesh(comm)
        if self.walls == "robin":
            data = {"dirichlet": False, "robin": self.robin}
        else:
            data = {"dirichlet": self.fixed_facets(domain)}
        if self.kind == "regions":
            data |= {"observation": self.observed, "control_region": self.controlled}
        if self.kind == "wall control":
            data["control_boundary"] = self.side(domain, 1)
        return lodocp.ControlProblem(domain, self.coefficient, gamma, **data)


def input_numbers(space):
    """For each local dof, where its node stood among the points that the mesh was made of."""
    geometry = space.mesh.geometry
    numbers = np.empty(space.dofmap.list.max(initial=-1) + 1, int)
    numbers[space.dofmap.list] = np.asarray(geometry.input_global_indices)[geometry.dofmaps[0]]
    return numbers


def in_input_order(function):
    space = function.function_space
    owned = space.dofmap.index_map.size_local
    mine = input_numbers(space)[:owned], function.x.array[:owned]
    numbers, values = map(np.concatenate, zip(*space.mesh.comm.allgather(mine), strict=True))
    return values[np.argsort(numbers)]


def refined_solve(matrix, load):
    factors = scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix))
    solution = factors.solve(load)
    return solution + factors.solve(load - matrix @ solution)


def first_guess(problem, case, number, bounds):
    """Return the control that lodocp's direct solver ends with, whether it has settled or not."""
    target = case.fields(problem.function_space.tabulate_dof_coordinates().T)[number]
    try:
        solution = lodocp.FineSolver(problem, "direct").solve(target, bounds=bounds)
    except lodocp.ConvergenceError as error:
        solution = error.solution
    return in_input_order(solution.control)


@dataclass
class Answer:
    state: np.ndarray
    control: np.ndarray = None
    adjoint: np.ndarray = None
    bounds: tuple = None


class Reference:
    """A problem's matrices on one rank, in the order of its input points, and its answers."""

    def __init__(self, case):
        domain = case.mesh(MPI.COMM_SELF)
        space = fem.functionspace(domain, ("Lagrange", 1))
        y, z = ufl.TrialFunction(space), ufl.TestFunction(space)
        order = np.argsort(input_numbers(space))
        dx = ufl.dx(degree=2)

        def matrix(form):
            return fem.assemble_matrix(fem.form(form)).to_scipy()[order][:, order]

        def on_cells(function, shape=()):
            field = fem.Function(fem.functionspace(domain, ("DG", 0, shape)))
            field.interpolate(lambda x: 1.0 * function(x).reshape(-1, x.shape[1]))
            return field

        tensor = on_cells(case.coefficient, (case.dimension,) * 2 * (case.tensor != "scalar"))
        self.stiffness = matrix(ufl.dot(tensor * ufl.grad(y), ufl.grad(z)) * dx)
        self.mass = self.observed = self.controlled = matrix(y * z * dx)
        self.free = np.ones(len(order), bool)
        if case.walls == "robin":
            self.stiffness = self.stiffness + case.robin * matrix(y * z * ufl.ds)
        else:
            facets = case.fixed_facets(domain)
            fixed = fem.locate_dofs_topological(space, case.dimension - 1, facets)
            self.free = ~np.isin(order, fixed)
        if case.kind == "regions":
            self.observed = matrix(on_cells(case.observed) * y * z * dx)
            self.controlled = matrix(on_cells(case.controlled) * y * z * dx)
        if case.kind == "wall control":
            tags = mesh.meshtags(domain, case.dimension - 1, case.side(domain, 1), 1)
            self.controlled = matrix(y * z * ufl.ds(1, subdomain_data=tags))

        ones = np.ones(len(order))
        gain = norm(self.state(ones), self.observed) / norm(ones, self.controlled)
        self.gamma = gain**2 * 10**case.decades_of_gamma
        fields = case.fields(space.tabulate_dof_coordinates()[order].T)
        self.answers = [self._answer(case, field, i) for i, field in enumerate(fields)]

    def _answer(self, case, field, number):
        if case.kind == "state":
            return Answer(self.state(field))
        found = self.optimum(field, self.gamma, 0 * field, (-np.inf, np.inf))
        if case.kind != "bounds":
            return found
        bounds = tuple(np.quantile(found.control[self.free], [0.213, 0.811]))
        # Active sets settle only from nearby, so the first is lodocp's. The answer is this class's
        # own fixed point. Without one, any answer that lodocp gives in silence counts as wrong.
        guess = first_guess(case.problem(self.gamma, MPI.COMM_SELF), case, number, bounds)
        found = self.optimum(field, self.gamma, guess, bounds)
        return found or Answer(*np.full((3, len(field)), np.nan), bounds)

    def _inner(self, matrix):
        return matrix[self.free][:, self.free]

    def state(self, control):
        state = np.zeros(len(control))
        load = (self.controlled @ control)[self.free]
        state[self.free] = refined_solve(self._inner(self.stiffness), load)
        return state

    def optimum(self, target, gamma, control, bounds):
        """The primal-dual active set method, from a control's active set; None if it cycles."""
        free, root = self.free, gamma**0.5
        stiffness, observed = self._inner(self.stiffness), self._inner(self.observed)
        for _ in range(12):
            is_inactive = (bounds[0] < control) & (control < bounds[1])
            held = np.where(is_inactive, 0, control)
            following = self._inner(self.controlled @ scipy.sparse.diags_array(1.0 * is_inactive))
            blocks = [[stiffness, observed / root], [-following / root, stiffness]]
            load = np.append((self.observed @ target)[free], root * (self.controlled @ held)[free])
            adjoint, state = pair = np.zeros((2, len(target)))
            pair[:, free] = refined_solve(scipy.sparse.block_array(blocks), load).reshape(2, -1)
            control = np.clip(adjoint / gamma, *bounds)
            gap = control - np.where(is_inactive, adjoint / gamma, held)
            if abs(gap).max() <= 1e-7 * abs(control).max():
                return Answer(state / root, control, adjoint, bounds)
        return None

    def error(self, found, exact):
        """The largest relative error in energy, in the state and in the control."""
        state = found.state - exact.state
        errors = [norm(state, self.mass) / norm(exact.state, self.mass)]
        if exact.control is None:
            return max(*errors, norm(state, self.stiffness) / norm(exact.state, self.stiffness))
        control, adjoint = found.control - exact.control, found.adjoint - exact.adjoint
        errors.append(norm(control, self.controlled) / norm(exact.control, self.controlled))
        scale = 1j * self.gamma**0.5
        pairs = (adjoint + scale * state, exact.adjoint + scale * exact.state)
        return max(*errors, norm(pairs[0], self.stiffness) / norm(pairs[1], self.stiffness))


def norm(values, matrix):
    return abs(np.vdot(values, matrix @ values)) ** 0.5


def solved(solver, case, field, exact):
    """Return lodocp's answer and its cycles."""
    if case.kind == "state":
        return Answer(in_input_order(solver.solve_state(field))), None
    solution = solver.solve(field, bounds=exact.bounds if case.kind == "bounds" else None)
    fields = (solution.state, solution.control, solution.adjoint)
    return Answer(*map(in_input_order, fields)), solution.krylov_iterations


def measure(seed):
    """Yield, for each solver, the worst of three answers to a problem and what lodocp said."""
    case = Awkward(seed)
    reference = COMM.bcast(Reference(case) if COMM.rank == 0 else None)
    for name, make in SOLVERS.items():
        errors, cycles, told = [0.0], [], []
        with warnings.catch_warnings(record=True) as caught, factorizations() as log:
            warnings.simplefilter("always")
            try:
                problem = case.problem(reference.gamma)
                fields = case.fields(problem.function_space.tabulate_dof_coordinates().T)
                with make(problem) as solver:
                    for field, exact in zip(fields, reference.answers, strict=True):
                        found, steps = solved(solver, case, field, exact)
                        errors.append(reference.error(found, exact))
                        cycles.append(steps)
            except (lodocp.ConvergenceError, ValueError) as error:
                told.append(str(error))
        told = COMM.allreduce(told + [str(warning.message) for warning in caught])
        yield {
            "case": case.name,
            "solver": name,
            "error": float(np.max(errors)),
            "cycles": cycles,
            "factored": bool(log),
            "told": told[0] if told else "",
        }
