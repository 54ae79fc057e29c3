"""Unstructured meshes, and the optimality system on them in plain DOLFINx and SciPy."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import scipy.spatial
import ufl
from cases import COMM, arrays_of, gathered, mesh_from
from dolfinx import fem, mesh


def holed_arrays(cell, n):
    """The points and cells of a graded, irregular unit box with a round hole."""
    dimension = 2 if cell in ("triangle", "quadrilateral") else 3
    points, cells = arrays_of(cell, [n] * dimension)
    inner = (points > 1e-9) & (points < 1 - 1e-9)
    points += inner * np.random.RandomState(n).uniform(-0.15, 0.15, points.shape) / n
    points = 0.3 * points + 0.7 * points**2
    if cell == "triangle":
        cells = scipy.spatial.Delaunay(points).simplices
    cells = cells[np.linalg.norm(points[cells].mean(axis=1)[:, :2] - 0.45, axis=1) > 0.2]
    used, numbers = np.unique(cells, return_inverse=True)
    return points[used], numbers.reshape(cells.shape)


def holed(cell, n, comm=COMM):
    return mesh_from(cell, *holed_arrays(cell, n), comm)


def boundary_condition(space, marker, values):
    facets = mesh.locate_entities_boundary(space.mesh, space.mesh.topology.dim - 1, marker)
    function = fem.Function(space)
    function.interpolate(lambda x: values(x) + 0 * x[0])
    dofs = fem.locate_dofs_topological(space, space.mesh.topology.dim - 1, facets)
    return fem.dirichletbc(function, dofs)


def diffusion(coefficient):
    """Return what `Plain` takes, for a function of the midpoints and zero on the boundary."""

    def statement(space):
        field = fem.Function(fem.functionspace(space.mesh, ("DG", 0)))
        field.interpolate(coefficient)
        y, z = ufl.TrialFunction(space), ufl.TestFunction(space)
        zero = boundary_condition(space, lambda x: x[0] == x[0], lambda x: 0.0)
        return field * ufl.dot(ufl.grad(y), ufl.grad(z)) * ufl.dx, [zero]

    return statement


def heat_loss(space):
    """A form with a full tensor, a reaction and a Robin term, and two non-zero conditions."""
    y, z, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
    tensor = (2 + ufl.sin(20 * x[0])) * ufl.Identity(len(x)) + 3 * ufl.outer(x, x)
    form = (ufl.dot(tensor * ufl.grad(y), ufl.grad(z)) + 5 * x[1] * y * z) * ufl.dx(degree=2)
    return form + fem.Constant(space.mesh, 2.0) * y * z * ufl.ds, [
        boundary_condition(space, lambda x: x[0] < 1e-9, lambda x: 1 + x[1]),
        boundary_condition(space, lambda x: x[1] > 1 - 1e-9, lambda x: -0.5),
    ]


class Plain:
    """The problem on a mesh of one rank, whose `statement` returns a form and its conditions."""

    def __init__(self, domain, statement):
        assert domain.comm.size == 1
        space = fem.functionspace(domain, ("Lagrange", 1))
        form, conditions = statement(space)
        product = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
        self.stiffness, self.mass = (
            fem.assemble_matrix(fem.form(each)).to_scipy().copy() for each in (form, product)
        )
        self.x = space.tabulate_dof_coordinates().T
        self.given, self.free = np.zeros(self.x.shape[1]), np.ones(self.x.shape[1], bool)
        for condition in conditions:
            condition.set(self.given)
            self.free[condition.dof_indices()[0]] = False

    def solve(self, target, gamma):
        """Return the state and the control."""
        free, root = self.free, gamma**0.5
        a, m = (matrix[free][:, free] for matrix in (self.stiffness, self.mass))
        system = scipy.sparse.block_array([[root * a, -m], [m, root * a]], format="csc")
        wanted = self.mass @ (target(self.x) - self.given)
        rhs = np.append(-root * (self.stiffness @ self.given)[free], wanted[free])
        factors = scipy.sparse.linalg.splu(system)
        solution = factors.solve(rhs)
        solution += factors.solve(rhs - system @ solution)
        state, control = self.given.copy(), 0 * self.given
        state[free], control[free] = solution.reshape(2, -1) / [[1], [root]]
        return state, control

    def unsorted(self, function):
        points, values = gathered(function)
        return values[scipy.spatial.KDTree(points).query(self.x.T)[1]]

    def error(self, solution, state, control):
        """The largest relative error: of the state and the control in L2, and of both in energy."""
        exact = np.array([state, control])
        misses = np.array([self.unsorted(solution.state), self.unsorted(solution.control)]) - exact
        in_l2 = squares(misses, self.mass) / squares(exact, self.mass)
        weights = [1, solution.gamma]
        missed, whole = (squares(fields, self.stiffness) @ weights for fields in (misses, exact))
        return max(*in_l2, missed / whole) ** 0.5


def squares(fields, matrix):
    return (fields.T * (matrix @ fields.T)).sum(axis=0)
