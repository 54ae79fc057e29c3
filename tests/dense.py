"""Optimal control by dense linear algebra, on matrices that DOLFINx assembles on one rank.

Of lodocp it uses only the fine mesh. The state is eliminated, and the cost is minimised over the
control: by least squares, or with inequalities through the dual problem.
"""

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.optimize
import ufl
from cases import box, gathered
from dolfinx import fem, geometry, mesh

import lodocp


def midpoint_field(domain, function):
    field = fem.Function(fem.functionspace(domain, ("DG", 0)))
    field.interpolate(
        lambda x: function(x) + 0.0 * x[0] if callable(function) else function + 0 * x[0]
    )
    return field


def values_at(space, points):
    """The matrix `(points, dofs)` of point values, by DOLFINx's own evaluation."""
    domain, x = space.mesh, np.pad(points, [(0, 0), (0, 3 - len(points[0]))])
    near = geometry.compute_collisions_points(geometry.bb_tree(domain, domain.topology.dim), x)
    cells = [geometry.compute_colliding_cells(domain, near, x).links(i)[0] for i in range(len(x))]
    function = fem.Function(space)
    matrix = np.zeros((len(x), len(function.x.array)))
    for dof in np.unique(space.dofmap.list[cells]):
        function.x.array[:] = np.arange(matrix.shape[1]) == dof
        matrix[:, dof] = function.eval(x, cells).ravel()
    return matrix


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * abs(values) ** 0.5).T[values > 1e-13 * values.max()]


class Dense:
    """A problem with the arguments of `ControlProblem`. Fluxes must be linear in x.

    The coefficient is a function of x, and where it is zero there is no domain.
    """

    def __init__(self, cell, counts, refinement, coefficient, gamma, **data):
        domain = lodocp.NestedMeshes(box(cell, counts, comm=MPI.COMM_SELF), refinement).fine
        space, self.gamma = fem.functionspace(domain, ("Lagrange", 1)), gamma
        self.x = x = space.tabulate_dof_coordinates().T
        self.order = np.lexsort(np.round(x, 9))
        u, v, dim = ufl.TrialFunction(space), ufl.TestFunction(space), domain.topology.dim

        def matrix(form):
            return fem.assemble_matrix(fem.form(form)).to_dense()

        def nodal(field):
            function = fem.Function(space)
            function.x.array[:] = self.nodal(field)
            return function

        def facets(marker):
            return mesh.locate_entities_boundary(domain, dim - 1, marker)

        def ds(chosen):
            tags = mesh.meshtags(domain, dim - 1, np.sort(chosen).astype(np.int32), 1)
            return ufl.Measure("ds", domain, subdomain_data=tags)(1)

        def mass(weight):
            return matrix(present * midpoint_field(domain, weight) * u * v * ufl.dx)

        present = midpoint_field(domain, lambda x: 1.0 * (coefficient(x) > 0))
        everywhere = facets(lambda x: x[0] > -1)
        marker = data.get("dirichlet")
        held = everywhere if marker is None else facets(marker) if marker else everywhere[:0]
        self.fixed = np.isin(
            np.arange(x.shape[1]), fem.locate_dofs_topological(space, dim - 1, held)
        )
        walls, self.mass = ds(np.setdiff1d(everywhere, held)), mass(1.0)
        self.outside = self.mass.diagonal() == 0
        self.fixed |= self.outside
        flow = midpoint_field(domain, coefficient) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
        self.stiffness = matrix(flow) + mass(data.get("reaction", 0.0))
        self.stiffness += matrix(nodal(data.get("robin", 0.0)) * u * v * walls)
        self.load = self.mass @ self.nodal(data.get("source", 0.0))
        self.load += matrix(u * v * walls) @ self.nodal(data.get("flux", 0.0))
        self.given = self.fixed * ~self.outside * self.nodal(data.get("boundary_values", 0.0))

        self.wells, self.sensors = data.get("wells"), data.get("sensors")
        if self.wells is not None:
            self.acts, self.price = values_at(space, self.wells).T, np.eye(len(self.wells))
            self.controlled = np.ones(len(self.wells), dtype=bool)
        else:
            block = mass(data.get("control_region", 1.0))
            if "control_boundary" in data:
                block = matrix(u * v * ds(facets(data["control_boundary"])))
            self.controlled = block.diagonal() > 1e-12 * block.max()
            self.acts, self.price = (
                block[:, self.controlled],
                block[self.controlled][:, self.controlled],
            )
        if self.sensors is None:
            self.weigh = self.sees = root(mass(data.get("observation", 1.0)))
        else:
            self.weigh, self.sees = np.eye(len(self.sensors)), values_at(space, self.sensors)

    def nodal(self, field):
        return (field(self.x) if callable(field) else field) + 0 * self.x[0]

    def on_control(self, field):
        given = self.nodal(field) if self.wells is None else field + np.zeros(len(self.wells))
        return given[self.controlled]

    def parametrised(self):
        """Return t and T such that all pairs (y, u) of the state equation are t + T z."""
        free, count = ~self.fixed, len(self.price)
        equations = np.block(
            [
                [self.stiffness[free], -self.acts[free]],
                [np.eye(len(free), len(free) + count)[self.fixed]],
            ]
        )
        sizes = abs(equations).max(axis=1)
        equations, rhs = (
            equations / sizes[:, None],
            np.append(self.load[free], self.given[self.fixed]) / sizes,
        )
        return np.linalg.lstsq(equations, rhs)[0], scipy.linalg.null_space(equations)

    def solve(self, target, bounds=None, desired_control=0.0, state_bounds=None):
        """Return the state, the control and the cost."""
        n, (start, basis) = len(self.fixed), self.parametrised()
        price = self.gamma**0.5 * root(self.price)
        cost = scipy.linalg.block_diag(self.sees, price)
        wanted = self.nodal(target) if self.sensors is None else target
        goal = np.append(self.weigh @ wanted, price @ self.on_control(desired_control))
        limits = []
        for side, none in enumerate((-np.inf, np.inf)):
            on_state, on_control = ((pair or (None, None))[side] for pair in (state_bounds, bounds))
            on_state = np.where(
                self.fixed, none, self.nodal(none if on_state is None else on_state)
            )
            limits.append(
                np.append(on_state, self.on_control(none if on_control is None else on_control))
            )
        pair = minimise(cost, goal, start, basis, *limits)
        return pair[:n], pair[n:], ((cost @ pair - goal) ** 2).sum() / 2

    def state(self, control, obstacle=-np.inf):
        """Return the state of a control, as the minimum of the energy."""
        free, load = ~self.fixed, self.load + self.acts @ self.on_control(control)
        matrix, load = self.stiffness[free][:, free], (load - self.stiffness @ self.given)[free]
        factor, state = np.linalg.cholesky(matrix).T, self.given.copy()
        bounds = (self.nodal(obstacle)[free], np.inf)
        state[free] = scipy.optimize.lsq_linear(
            factor, np.linalg.solve(factor.T, load), bounds, "bvls", tol=1e-14
        ).x
        return state

    def unsorted(self, function):
        values = np.empty(len(self.order))
        values[self.order] = gathered(function)[1]
        return values

    def state_error(self, function, state):
        return relative(self.unsorted(function), state, self.mass)

    def error(self, solution, state, control, cost):
        """The largest relative error of a Solution's state, control and cost."""
        ours = (
            solution.rates
            if self.wells is not None
            else self.unsorted(solution.control)[self.controlled]
        )
        errors = [self.state_error(solution.state, state), relative(ours, control, self.price)]
        if self.sensors is not None:
            errors.append(relative(solution.readings, self.sees @ state, self.weigh))
        return max(*errors, abs(solution.cost / cost - 1) / 2)


def relative(ours, theirs, mass):
    return np.sqrt((ours - theirs) @ mass @ (ours - theirs) / (theirs @ mass @ theirs))


def minimise(matrix, goal, start, basis, lower, upper):
    """Minimise |matrix x - goal| over x = start + basis z between two bounds."""
    q, r = np.linalg.qr(matrix @ basis)
    basis = scipy.linalg.solve_triangular(r, basis.T, trans="T").T
    best = start + basis @ (q.T @ (goal - matrix @ start))
    slacks = np.append(best - lower, upper - best)
    rows, slacks = np.vstack([-basis, basis])[np.isfinite(slacks)], slacks[np.isfinite(slacks)]
    if slacks.min(initial=0) >= 0:
        return best
    sizes = np.linalg.norm(rows, axis=1) + 1e-300
    scale = -(slacks / sizes).min()
    dual, last = -np.vstack([rows.T, slacks / scale]) / sizes, np.eye(len(basis.T) + 1)[-1]
    residual = dual @ scipy.optimize.nnls(dual, last, maxiter=100_000)[0] - last
    return best - scale * basis @ residual[:-1] / residual[-1]
