"""Drawn problems with actuators and sensors of every shape, and their optima without lodocp.

The matrices and the loads come from plain DOLFINx on one rank, and the responses from a dense LU
with refinement in extended precision. A program has the bounds on the state at all nodes at once.
SciPy's HiGHS solves a linear one. A quadratic one is solved in 80 digits, since with watts beside
kelvins SciPy's own solvers leave its inequalities unmet.
"""

import decimal
import warnings
from functools import cached_property

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.optimize
import ufl
from cases import COMM, box
from dolfinx import fem, geometry, mesh
from exact import exactly
from scipy.optimize import LinearConstraint

import lodocp
from lodocp.io.meshes.reader import TaggedMesh

CELLS = {"triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
WALLS = {"left": (0, 0), "right": (0, 1), "lid": (-1, 1), "base": (-1, 0)}
SHAPES = ("point", "zone", "form", "screen", "flux", "value")
SOLVERS = {
    "multiscale": lodocp.MultiscaleSolver,
    "multigrid": lambda problem: lodocp.FineSolver(problem, rtol=0.01),
    "direct": lambda problem: lodocp.FineSolver(problem, "direct"),
}


class Site:
    """A box with four zones and four named walls, on the ranks of a communicator."""

    def __init__(self, cell, n, length=1.0, origin=0.0, comm=COMM):
        self.n, self.length, self.origin, self.dimension = n, length, origin, CELLS[cell]
        d = self.dimension
        self.mesh = box(cell, [n] * d, comm=comm)
        self.mesh.topology.create_connectivity(d - 1, d)
        index_map = self.mesh.topology.index_map(d)
        cells = np.arange(index_map.size_local + index_map.num_ghosts, dtype=np.int32)
        self.middles = mesh.compute_midpoints(self.mesh, d, cells)[:, :d]
        zones = 1 + (self.middles[:, 0] > 0.5) + 2 * (self.middles[:, -1] > 0.5)
        self.cell_tags = mesh.meshtags(self.mesh, d, cells, zones.astype(np.int32))
        sides = [
            mesh.locate_entities_boundary(
                self.mesh, d - 1, lambda x, axis=axis, end=end: abs(x[axis % d] - end) < 1e-9
            )
            for axis, end in WALLS.values()
        ]
        facets, tags = np.concatenate(sides), np.repeat([1, 2, 3, 4], [len(s) for s in sides])
        order = np.argsort(facets)
        self.facet_tags = mesh.meshtags(
            self.mesh, d - 1, facets[order], tags[order].astype(np.int32)
        )
        self.mesh.geometry.x[:, :d] = origin + length * self.mesh.geometry.x[:, :d]
        names = {f"zone {tag}": (d, tag) for tag in (1, 2, 3, 4)}
        names |= {name: (d - 1, tag) for tag, name in enumerate(WALLS, 1)}
        self.tagged = TaggedMesh(self.mesh, self.cell_tags, self.facet_tags, names)
        self.space = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.dx = ufl.Measure("dx", self.mesh, subdomain_data=self.cell_tags)
        self.ds = ufl.Measure("ds", self.mesh, subdomain_data=self.facet_tags)

    def unit(self, x):
        """The `(dimension, n)` places in the unit box of some points."""
        return (x[: self.dimension] - self.origin) / self.length

    def place(self, point):
        return tuple(self.origin + self.length * np.array(point))

    def constant(self, value):
        """Numbers go into forms as Constants, so that each form is compiled once."""
        return fem.Constant(self.mesh, float(value))

    def form(self, size):
        """A load on a zone and on the lid, of both signs."""
        x = (ufl.SpatialCoordinate(self.mesh)[0] - self.constant(self.origin)) / self.constant(
            self.length
        )
        z, d = ufl.TestFunction(self.space), self.dimension
        inside = self.constant(size / self.length**d) * (x - 0.1) * z * self.dx(3)
        return inside + self.constant(size / self.length ** (d - 1)) * (1 + x) * z * self.ds(3)

    @cached_property
    def numbers(self):
        """For each local dof, its number in the grid of nodes."""
        places = np.round(self.n * self.unit(self.space.tabulate_dof_coordinates().T)).astype(int)
        return np.ravel_multi_index(places, (self.n + 1,) * self.dimension)

    def hats_at(self, points):
        """The cell of each of some points of the unit box, and the `(points, nodes)` hats there."""
        d = self.dimension
        x = np.pad(self.origin + self.length * points, [(0, 0), (0, 3 - d)])
        tree = geometry.bb_tree(self.mesh, d)
        near = geometry.compute_collisions_points(tree, x)
        cells, hats = [], np.zeros((len(x), len(self.numbers)))
        for at in range(len(x)):
            corners = self.mesh.geometry.x[self.mesh.geometry.dofmaps[0][near.links(at)], :d]
            tables = []
            for own in corners:
                place = self.mesh.geometry.cmaps[0].pull_back(
                    points[[at]], self.unit(own.T).T.copy()
                )
                tables.append(self.space.element.basix_element.tabulate(0, place)[0, 0, :, 0])
            best = np.argmax(np.min(tables, axis=1))
            cells.append(near.links(at)[best])
            hats[at, self.numbers[self.space.dofmap.list[cells[-1]]]] = tables[best]
        return cells, hats

    def on_grid(self, function):
        """The values of a Function on this mesh in the order of the grid, on every rank."""
        x = function.function_space.tabulate_dof_coordinates().T
        places = np.round(self.n * self.unit(x)).astype(int)
        numbers = np.ravel_multi_index(places, (self.n + 1,) * self.dimension)
        values = np.empty((self.n + 1) ** self.dimension)
        for at, part in self.mesh.comm.allgather((numbers, function.x.array)):
            values[at] = part
        return values


def wind(kind, x):
    """A flow of speed about 1 in the unit box. It enters on the left, or crosses no wall."""
    across, up = np.pi * x[0], np.pi * x[-1]
    if kind == "through":
        parts = [1 + 0.6 * np.sin(7 * x[-1]), 0.5 * np.cos(5 * x[0]) * np.sin(up)]
    else:
        parts = [np.sin(across) * np.cos(up), -np.cos(across) * np.sin(up)]
    return np.array([parts[0], *[0 * up] * (len(x) - 2), parts[1]])


def flow_forms(site, k, w):
    """The convection and the streamline diffusion that the manual gives, for DG0 Functions."""
    y, z = ufl.TrialFunction(site.space), ufl.TestFunction(site.space)
    middle = site.space.element.interpolation_points.mean(axis=0, keepdims=True)
    cells = np.arange(len(site.middles), dtype=np.int32)
    along = fem.Expression(ufl.dot(w, ufl.grad(z)), middle).eval(site.mesh, cells)
    speed = np.linalg.norm(w.x.array.reshape(len(cells), -1), axis=1)
    length = 2 * speed / abs(along).reshape(len(cells), -1).sum(axis=1)
    tau = fem.Function(k.function_space)
    tau.x.array[:] = np.maximum(speed * length / 2 - k.x.array, 0) / speed**2
    drift, dx = ufl.dot(w, ufl.grad(y)), site.dx(degree=2)
    return drift * z * dx, tau * drift * ufl.dot(w, ufl.grad(z)) * dx


class Case:
    """A problem in SI units: a contrast to 1e8, a side from 1 mm to 10 km, perhaps on a map."""

    def __init__(
        self, seed, cells=tuple(CELLS), shapes=None, sensors=None, walls=None, n=12, peclet=0
    ):
        random = self.random = np.random.RandomState(seed)
        self.cell = str(random.choice(cells))
        d = self.dimension = CELLS[self.cell]
        self.n = n if d == 2 else 6
        self.length = 10.0 ** random.randint(-3, 5)
        self.origin = 5e6 * (self.length >= 1000 and random.rand() < 0.7)
        self.contrast, unit = 10.0 ** random.randint(0, 9), random.choice([1e-12, 1.0, 400.0])
        shares = random.rand(*[self.n] * d)
        shares = shares if random.rand() < 0.5 else 1.0 * (shares < 0.4)
        self.values = unit * self.contrast ** (shares - 0.5)
        self.flow = unit * self.length ** (d - 2)  # What drives a state of the size 1.
        self.level = random.choice([0.0, 300.0])
        self.walls = walls or str(random.choice(["fixed", "robin", "reaction", "sealed"]))
        self.peclet = peclet
        self.has_source = self.walls == "sealed" or random.rand() < 0.5

        kinds = shapes or random.choice(SHAPES, random.randint(1, 8)).tolist()
        kinds = [k for at, k in enumerate(kinds) if k != "value" or "value" not in kinds[:at]]
        self.actuators = {f"{kind} {at}": self._shape(kind) for at, kind in enumerate(kinds)}
        if sensors is None:
            sensors = random.choice(SHAPES[:-1], random.randint(1, 9) * random.randint(2)).tolist()
        self.sensors = {f"{kind} {at}": self._shape(kind) for at, kind in enumerate(sensors)}
        self.name = (
            f"seed {seed}: {self.cell}, contrast {self.contrast:g}, side {self.length:g} at "
            f"{self.origin:g}, {self.walls}, {', '.join(kinds)}; {len(self.sensors)} sensors"
        )

    def _shape(self, kind):
        random, d = self.random, self.dimension
        if kind == "screen":  # Along the last axis; the places in a cell avoid its diagonals.
            across = (random.randint(1, self.n - 1, d - 1) + [0.25, 0.625][: d - 1]) / self.n
            return kind, [*across, random.randint(1, 9) / 8], [*across, random.randint(2) / 16]
        choices = {"zone": random.randint(1, 5), "flux": random.choice(["lid", "right"])}
        return kind, choices.get(kind, random.uniform(0.1, 0.9, d))

    def shape_on(self, site, kind, *where):
        return {
            "point": lambda: site.place(where[0]),
            "zone": lambda: f"zone {where[0]}",
            "form": lambda: site.form(where[0][0]),
            "screen": lambda: lodocp.Screen(*map(site.place, where)),
            "flux": lambda: lodocp.WallFlux(str(where[0])),
            "value": lambda: lodocp.WallValue("base"),
        }[kind]()

    def coefficient(self, unit_places):
        return self.values[tuple(np.minimum(unit_places * self.n, self.n - 1).astype(int))]

    def velocity(self, unit_places):
        """A flow with the cell Peclet number `peclet` where the coefficient is typical."""
        speed = 2 * self.peclet * self.n * self.flow / self.length ** (self.dimension - 1)
        return speed * wind("through" if self.walls == "fixed" else "round", unit_places)

    def site(self, comm=COMM):
        return Site(self.cell, self.n, self.length, self.origin, comm)

    @property
    def data(self):
        """The Robin value on the right, the reaction and the source in zone 2."""
        d = self.dimension
        return (
            self.flow / self.length ** (d - 1) * (self.walls == "robin"),
            self.flow / self.length**d * (self.walls == "reaction"),
            self.flow / self.length**d * self.has_source,
        )

    def problem(self, site, **control):
        robin, reaction, source = self.data
        data = {"dirichlet": "left" if self.walls == "fixed" else False}
        data |= {"boundary_values": {"left": self.level}} if self.walls == "fixed" else {}
        data |= {"robin": {"right": robin}, "flux": {"right": robin * self.level}} if robin else {}
        if self.sensors:
            data["sensors"] = {name: self.shape_on(site, *x) for name, x in self.sensors.items()}
        if not control:
            data["actuators"] = {k: self.shape_on(site, *x) for k, x in self.actuators.items()}
        return lodocp.ControlProblem(
            site.tagged,
            lambda x: self.coefficient(site.unit(x)),
            reaction=reaction or None,
            source={"zone 2": source},
            velocity=lambda x: self.velocity(site.unit(x)),
            **data | control,
        )


class Dense:
    """The matrices of a case, in the order of the grid. The state is `offset + responses @ x`.

    The unknowns x are the rates and, if nothing else fixes it, a constant.
    """

    def __init__(self, case):
        self.case, self.site = case, case.site(MPI.COMM_SELF)
        site = self.site
        y, z = ufl.TrialFunction(site.space), ufl.TestFunction(site.space)
        k = self.k = fem.Function(fem.functionspace(site.mesh, ("DG", 0)))
        k.x.array[:] = case.coefficient(site.middles.T)
        robin, reaction, source = case.data
        self.mass = self.matrix(y * z * site.dx)
        self.absorption = reaction * self.mass + robin * self.matrix(y * z * site.ds(2))
        self.diffusion = self.matrix(k * ufl.dot(ufl.grad(y), ufl.grad(z)) * site.dx)
        self.convection = 0 * self.mass
        if case.peclet:
            w = fem.Function(fem.functionspace(site.mesh, ("DG", 0, (case.dimension,))))
            w.x.array[:] = case.velocity(site.middles.T).T.ravel()
            self.convection, streamline = map(self.matrix, flow_forms(site, k, w))
            self.diffusion += streamline
        self.source = source * self.vector(z * site.dx(2))
        self.forcing = self.source + robin * case.level * self.vector(z * site.ds(2))
        self.x = np.indices((case.n + 1,) * case.dimension).reshape(case.dimension, -1) / case.n

        self.loads = np.array([self.load(*shape) for shape in case.actuators.values()]).T
        self.is_value = np.array([shape[0] == "value" for shape in case.actuators.values()])
        self.clamped = (self.x[-1] == 0) & self.is_value.any()
        self.fixed = self.clamped | ((self.x[0] == 0) & (case.walls == "fixed"))
        self.floats = case.walls == "sealed" and not self.fixed.any()
        lifts = np.column_stack(
            [case.level * (self.fixed & ~self.clamped), np.outer(self.clamped, self.is_value)]
        )
        states = self.solve(np.column_stack([self.forcing, self.loads]), lifts)
        self.offset, self.responses = states[:, 0], states[:, 1:]
        if self.floats:
            self.responses = np.column_stack([self.responses, np.ones(len(self.offset))])
        self.reads = np.array([self.load(*shape) for shape in case.sensors.values()])

    def matrix(self, form):
        order = np.argsort(self.site.numbers)
        return fem.assemble_matrix(fem.form(form)).to_dense()[np.ix_(order, order)]

    def vector(self, form):
        return fem.assemble_vector(fem.form(form)).array[np.argsort(self.site.numbers)]

    def load(self, kind, *where):
        site, z = self.site, ufl.TestFunction(self.site.space)
        if kind == "form":
            return self.vector(site.form(where[0][0]))
        if kind == "point":
            return site.hats_at(where[0][None])[1][0]
        if kind == "value":
            return np.zeros(len(site.numbers))
        if kind == "screen":  # The hats are linear between the eighths of a cell.
            top, bottom = np.array(where)
            count = round(8 * self.case.n * (top - bottom)[-1])
            shares = (np.arange(count)[:, None] + 0.5) / count
            cells, hats = site.hats_at(bottom + shares * (top - bottom))
            load = self.k.x.array[cells] @ hats
        elif kind == "zone":
            load = self.vector(z * site.dx(int(where[0])))
        else:
            load = self.vector(z * site.ds(1 + list(WALLS).index(where[0])))
        return load / load.sum()

    def residual(self, loads, states):
        """`loads - A states` in extended precision, in which diffusion does not see a constant."""
        diffusion = (self.diffusion + self.convection).astype(np.longdouble)
        diffusion[np.diag_indices(len(diffusion))] -= diffusion.sum(axis=1)
        return loads - (diffusion + self.absorption) @ states

    def solve(self, loads, lifts):
        """If the domain floats, one node is held: the sum of these solves any balanced load."""
        held = self.fixed.copy()
        held[self.diffusion.diagonal().argmax()] |= self.floats
        matrix = self.diffusion + self.convection + self.absorption
        factors = scipy.linalg.lu_factor(matrix[np.ix_(~held, ~held)])
        states = lifts.astype(np.longdouble)
        for _ in range(4):
            residual = self.residual(loads, states)[~held].astype(float)
            states[~held] += scipy.linalg.lu_solve(factors, residual)
        return states.astype(float)

    def norm(self, values):
        return np.sqrt(values @ self.mass @ values)

    def tracking(self, target, noise):
        """R and b, for which the tracking term is |R x - b|^2 / 2."""
        if target is None:
            return np.zeros((0, self.responses.shape[1])), np.zeros(0)
        if self.case.sensors:
            weights = np.ones(len(self.reads)) / (1 if noise is None else noise)
            seen = weights[:, None] * self.reads
            return seen @ self.responses, weights * target - seen @ self.offset
        root = scipy.linalg.cholesky(self.mass)
        return root @ self.responses, root @ (target - self.offset)

    def inequalities(self, bounds=None, total=None, constraints=(), state_bounds=None):
        """G and h of G x <= h, and which rows are bounds on the state."""
        count, size = len(self.is_value), self.responses.shape[1]
        parts = [(c.A, c.lb, c.ub) for c in constraints]
        parts += [(np.eye(count), *bounds)] if bounds is not None else []
        parts += [(np.ones((1, count)), *total)] if total is not None else []
        parts = [(np.pad(rows, [(0, 0), (0, size - count)]), *sides) for rows, *sides in parts]
        if state_bounds is not None:
            free = ~self.fixed | self.clamped
            parts += [(self.responses[free], *((x - self.offset)[free] for x in state_bounds))]
        rows, limits, on_state = [np.zeros((0, size))], [np.zeros(0)], [np.zeros(0, bool)]
        for number, (matrix, lower, upper) in enumerate(parts, 1):
            rows += [-matrix, matrix]
            limits += [np.zeros(len(matrix)) - lower, np.zeros(len(matrix)) + upper]
            on_state += [
                np.full(2 * len(matrix), state_bounds is not None and number == len(parts))
            ]
        rows, limits, on_state = map(np.concatenate, (rows, limits, on_state))
        return tuple(x[np.isfinite(limits)] for x in (rows, limits, on_state))

    def optimum(
        self, target, gamma, price=0.0, sparsity=0.0, noise=None, desired_control=0.0, **limits
    ):
        """The optimal unknowns x, their cost and their state."""
        count, size = len(self.is_value), self.responses.shape[1]
        matrix, data = self.tracking(target, noise)
        rows, ends, _ = self.inequalities(**limits)

        def cost(x):
            u = x[:count]
            squares = np.sum((matrix @ x - data) ** 2) + gamma * np.sum((u - desired_control) ** 2)
            return squares / 2 + np.sum(price * u + sparsity * abs(u))

        # The unknowns are x and then u-, for the rates that have a sparsity. u+ is u + u-.
        sparsity = sparsity + np.zeros(count)
        minus = np.hstack([np.zeros((count, size)), np.eye(count)[:, sparsity > 0]])
        rates, extra = np.eye(*minus.shape), [(0, 0), (0, minus.shape[1] - size)]
        linear = (price + sparsity - gamma * desired_control) @ rates + 2 * sparsity @ minus
        rows = np.vstack(
            [np.pad(rows, extra), -minus[sparsity > 0], -(rates + minus)[sparsity > 0]]
        )
        ends = np.pad(ends, (0, len(rows) - len(ends)))
        start = np.append(self.inside, 2 * abs(self.inside[:count])[sparsity > 0])
        if not gamma:
            units = np.where(self.is_value, 1.0, self.case.flow) @ (rates + minus)
            x = (start + units * _by_highs(linear * units, rows * units, ends - rows @ start))[
                :size
            ]
            return x, cost(x), self.offset + self.responses @ x
        # u+^2 + u-^2 is u^2 where one of the two is zero.
        stacked = np.vstack(
            [np.pad(matrix, extra), np.sqrt(gamma) * np.vstack([rates + minus, minus])]
        )
        balance = (self.loads.sum(axis=0) @ rates)[None][: int(self.floats)]
        data = np.pad(data, (0, 2 * count))
        x = _in_80_digits(stacked, data, linear, balance, rows, ends, start)[:size]
        data = data[: len(matrix)]
        with decimal.localcontext(prec=80):  # Two like actuators may have huge opposite rates.
            state = self.offset + (exactly(self.responses) @ x).astype(float)
        return x.astype(float), cost(x.astype(float)), state


def _by_highs(price, rows, limits):
    sizes = np.maximum(abs(rows).max(axis=1), 1e-6 * abs(limits) + 1e-300)
    options = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    program = price / abs(price).max(), rows / sizes[:, None], limits / sizes
    return scipy.optimize.linprog(*program, bounds=(None, None), options=options).x


def _in_80_digits(matrix, data, price, equations, rows, limits, start):
    """The textbook's active set method on the KKT system, from a point within all inequalities."""
    with decimal.localcontext(prec=80):
        matrix, data, price, x = map(exactly, (matrix, data, price, start))
        rows, limits = (
            exactly(np.vstack([equations, rows])),
            exactly(np.append([0] * len(equations), limits)),
        )
        hessian, active = matrix.T @ matrix, list(range(len(equations)))
        size = abs(x).max()
        for _ in range(1000):
            kkt = np.block(
                [[hessian, rows[active].T], [rows[active], np.zeros((len(active),) * 2, int)]]
            )
            descent = (data - matrix @ x) @ matrix - price
            step, multipliers = np.split(
                _solved(kkt, np.append(descent, [0] * len(active))), [len(x)]
            )
            rates = rows @ step
            rounding = decimal.Decimal("1e-45") * abs(np.append(x, step)).max(initial=size)
            nearing = np.flatnonzero(rates > rounding * abs(rows).sum(axis=1))
            nearing = nearing[nearing >= len(equations)]
            lengths = (limits - rows @ x)[nearing] / rates[nearing]
            if len(nearing) and lengths.min() < 1:
                x = x + lengths.min() * step
                active.append(nearing[lengths.argmin()])
                continue
            x, multipliers = x + step, multipliers[len(equations) :]
            if not (multipliers < 0).any():
                return x
            del active[len(equations) + multipliers.argmin()]
    raise ArithmeticError("The active set did not settle.")


def _solved(matrix, rhs):
    table = np.column_stack([matrix, rhs]) + decimal.Decimal(0)
    for k in range(len(rhs)):
        pivot = k + abs(table[k:, k]).argmax()
        table[[k, pivot]] = table[[pivot, k]]
        row = table[k] / table[k, k]
        table -= np.outer(table[:, k], row)
        table[k] = row
    return table[:, -1]


TERMS = (
    "bounds",
    "price",
    "sparsity",
    "total",
    "constraints",
    "state_bounds",
    "noise",
    "desired_control",
)


def drawn_call(dense, terms=None):
    """A target and some keywords as arrays. Some rates within all the limits are drawn first."""
    case, random = dense.case, dense.case.random
    count = len(dense.is_value)
    terms = [term for term in TERMS if random.rand() < 0.45] if terms is None else list(terms)
    sizes = np.where(dense.is_value, 1.0, case.flow)
    inside = sizes * random.normal(size=count) + case.level * dense.is_value
    if dense.floats:
        totals = dense.loads.sum(axis=0)
        inside -= (dense.forcing.sum() + totals @ inside) * totals / (totals @ totals)
    state = dense.offset + dense.responses[:, :count] @ inside + case.level * dense.floats
    dense.inside = np.append(inside, [case.level] * int(dense.floats))
    spread = dense.norm(state - state.mean()) / dense.norm(1 + 0 * state)
    target = state + spread * (np.sin(4 * dense.x[0]) + dense.x[1] - 1)
    call = {}
    if case.sensors:
        target = dense.reads @ target
        if "noise" in terms:
            call["noise"] = spread * 10 ** random.uniform(-3, 1, len(target))
            call["noise"][1:][random.rand(len(target) - 1) < 0.2] = np.inf
    is_linear = "price" in terms and "bounds" in terms and not dense.floats and random.rand() < 0.5
    if is_linear or ("no target" in terms):
        target = None
        call.pop("noise", None)
    matrix, data = dense.tracking(target, call.get("noise"))
    cost = (
        np.sum(
            (matrix[:, :count] @ inside + case.level * matrix[:, count:].sum(axis=1) - data) ** 2
        )
        or 1.0
    )
    call["gamma"] = 0.0 if is_linear else cost / np.sum(sizes**2) * 10.0 ** -random.randint(0, 7)

    def around(values, sizes):
        return values - sizes * random.rand(*np.shape(values)), values + sizes * random.rand(
            *np.shape(values)
        )

    rows = random.normal(size=(random.randint(1, 3), count)) / sizes
    drawn = {
        "bounds": around(inside, sizes),
        "price": 0.3 * cost * random.normal(size=count) / sizes,
        "sparsity": cost * random.rand(count) * (random.rand(count) < 0.7) / sizes,
        "total": around(inside.sum(), 0.2 * sizes.max()),
        "constraints": [LinearConstraint(rows, *around(rows @ inside, 0.3))],
        "state_bounds": (
            np.where(dense.x[0] > 0.5, state - 0.05 * spread, -np.inf),
            np.full(len(state), state.max() + 0.05 * spread),
        ),
        "desired_control": inside * random.rand(count),
    }
    if "bounds" not in terms:  # A price that gamma alone holds back would dwarf all else.
        drawn["price"] *= call["gamma"] * np.sum(sizes**2) / cost
    return target, call | {term: drawn[term] for term in terms if term in drawn}


def on_site(site, target, call):
    """The same target and keywords, with this rank's nodal values for the arrays on the grid."""
    call = dict(call)
    if "state_bounds" in call:
        call["state_bounds"] = tuple(side[site.numbers] for side in call["state_bounds"])
    is_field = target is not None and len(target) == (site.n + 1) ** site.dimension
    return target[site.numbers] if is_field else target, call


def measure(case, terms=None, solvers=SOLVERS):
    """Yield each solver's name, its errors and its budget's sum, the keywords, and any warnings."""
    dense, site = Dense(case), case.site()
    target, call = drawn_call(dense, terms)
    x, cost, state = dense.optimum(target, **call)
    rates = x[: len(dense.is_value)]
    problem = case.problem(site)
    target, call = on_site(site, target, call)
    for name in solvers:
        with SOLVERS[name](problem) as solver, warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            solution = solver.solve(target, **call)
            budget = np.array(list(solution.budget().values()))
        # Each rate is measured in the unit that moves the state by 1, as well as in its own.
        sizes = np.where(dense.is_value, 1.0, case.flow)
        floor = 1e-6 * np.sqrt(len(sizes))
        errors = {
            "rates": max(
                np.linalg.norm((solution.rates - rates) / unit)
                / max(np.linalg.norm(rates / unit), floor * np.min(sizes / unit))
                for unit in (1.0, sizes)
            ),
            "state": dense.norm(site.on_grid(solution.state) - state)
            / max(
                dense.norm(state - state.mean()),
                1e-9 * dense.norm(state),
                1e-6 * dense.norm(1 + 0 * state) * (not state.any()),
                1e-300,
            ),
            "cost": abs(solution.cost - cost) / max(abs(cost), 1e-300),
            "budget": abs(budget.sum()) / max(abs(budget).max(), 1e-6 * case.flow),
        }
        yield (
            name,
            errors,
            sorted(call.keys() - {"gamma"}) + ["gamma=0"] * (not call["gamma"]),
            [str(w.message) for w in told],
        )
