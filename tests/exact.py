"""Optima for wells and sensors in 90 digits, and a seeded sweep of hard cases.

Nothing of lodocp or DOLFINx is used for the optimum. Q1 on a grid of squares or cubes is assembled
in decimal arithmetic, and the whole optimality system is eliminated as a band.
"""

import decimal
import itertools
import warnings
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce

import numpy as np
from cases import box, gathered

import lodocp

exactly = np.vectorize(lambda value: Decimal(float(value)), otypes=[object])


@dataclass
class PointCase:
    """A problem on a box of equal sides. Places are in units of its `length`.

    `control` and `observed` are each "domain", "region", "wall" or an array of points.
    """

    name: str
    values: np.ndarray
    length: float
    gamma: float
    walls: str
    control: object
    observed: object
    target: object
    source: float = 0.0
    bounds: object = None

    def marker(self, kind):
        return {
            "region": lambda x: (abs(x[: self.values.ndim] / self.length - 0.5) < 0.25).all(axis=0),
            "wall": lambda x: x[0] < 1e-9 * self.length,
        }[kind]

    def problem(self):
        dimension, length = self.values.ndim, self.length
        cell = "quadrilateral" if dimension == 2 else "hexahedron"
        refinement = 4 if dimension == 2 else 2
        coarse = box(cell, [len(self.values) // refinement] * dimension, [length] * dimension)
        fixed = {"fixed": None, "right": lambda x: x[0] > (1 - 1e-9) * length, "sealed": False}
        data = {"dirichlet": fixed[self.walls], "source": self.source}
        keywords = {"region": "control_region", "wall": "control_boundary"}
        if not isinstance(self.control, str):
            data["wells"] = length * self.control
        elif self.control != "domain":
            data[keywords[self.control]] = self.marker(self.control)
        if not isinstance(self.observed, str):
            data["sensors"] = length * self.observed
        elif self.observed != "domain":
            data["observation"] = self.marker(self.observed)
        field = lodocp.Raster(self.values, dimension=dimension)
        return lodocp.ControlProblem(
            lodocp.NestedMeshes(coarse, refinement), field, self.gamma, **data
        )

    def solve(self, solver, **options):
        target = self.target
        if callable(target):
            target = lambda x: self.target(x / self.length)  # noqa: E731
        return solver.solve(target, bounds=self.bounds, **options)


class Exact:
    """The optimum of a case: `state`, `adjoint` and `control`, at nodes sorted by z, y, x.

    With bounds, `active` is the active set to try first.
    """

    def __init__(self, case, active=None):
        self.case, n, dimension = case, len(case.values), case.values.ndim
        self.grid = np.arange((n + 1) ** dimension).reshape((n + 1,) * dimension)
        self.x = np.indices(self.grid.shape).reshape(dimension, -1)[::-1] / n
        self.corners = np.array(list(itertools.product((0, 1), repeat=dimension)))
        with decimal.localcontext(prec=90):
            self._assemble()
            self._optimise(active)

    def _nodes(self, cell):
        return self.grid[tuple((np.array(cell) + self.corners).T)]

    def _site(self, kind):
        """Return the site's block as a list of (nodes, matrix), and its points' hats if any."""
        n, dimension = len(self.case.values), self.grid.ndim
        if not isinstance(kind, str):
            hats = []
            for point in exactly(kind[:, ::-1]) * n:
                cell = [min(int(c), n - 1) for c in point]
                sides = [np.array([1 - (c - k), c - k]) for c, k in zip(point, cell, strict=True)]
                hats.append((self._nodes(cell), reduce(np.kron, sides)))
            return [(nodes, np.outer(hat, hat)) for nodes, hat in hats], hats
        cells = np.array(list(np.ndindex(self.case.values.shape)))
        factors = [self.line] * dimension
        if kind == "region":
            cells = cells[(abs((cells + 0.5) / n - 0.5) < 0.25).all(axis=1)]
        elif kind == "wall":
            cells, factors[-1] = cells[cells[:, -1] == 0], exactly([[1, 0], [0, 0]])
        return [(self._nodes(cell), reduce(np.kron, factors)) for cell in cells], None

    def _assemble(self):
        case, axes = self.case, range(self.grid.ndim)
        h = Decimal(case.length) / len(case.values)
        self.line, slope = exactly([[2, 1], [1, 2]]) * h / 6, exactly([[1, -1], [-1, 1]]) / h
        local = sum(reduce(np.kron, [slope if a == b else self.line for a in axes]) for b in axes)
        self.stiffness = [
            (self._nodes(cell), Decimal(value) * local)
            for cell, value in np.ndenumerate(case.values)
        ]
        self.mass = self._site("domain")[0]
        self.observed, self.sensors = self._site(case.observed)
        self.controlled, self.wells = self._site(case.control)
        on_sides = {"fixed": (self.x % 1 == 0).any(axis=0), "right": self.x[0] == 1}
        self.fixed = on_sides.get(case.walls, self.x[0] < 0)

    def _product(self, blocks, values):
        image = exactly(np.zeros(self.grid.size))
        for nodes, matrix in blocks:
            image[nodes] += matrix @ values[nodes]
        return image

    def _sources(self, hats, strengths):
        image = exactly(np.zeros(self.grid.size))
        for (nodes, hat), strength in zip(hats, strengths, strict=True):
            image[nodes] += strength * hat
        return image

    def _optimise(self, active):
        """Solve for one active set after another, until it is that of its own solution."""
        case, gamma = self.case, Decimal(self.case.gamma)
        count = len(self.wells) if self.wells else self.grid.size
        active = np.zeros(count, int) if active is None else active
        lower, upper = exactly(case.bounds or (-np.inf, np.inf))
        acts = self.wells or self._product(self.controlled, exactly(np.ones(count))) > 0
        acts = np.ones(count, bool) if self.wells else acts
        for _ in range(12):
            held = np.where(active < 0, lower, np.where(active > 0, upper, Decimal(0)))
            p, y = self._solve(active == 0, held)
            wish = np.array([hat @ p[at] for at, hat in self.wells]) if self.wells else p
            wish = wish / gamma
            new = acts * (1 * (wish > upper) - (wish < lower))
            if (new == acts * active).all():
                break
            active = new
        else:
            raise ArithmeticError("The active set did not settle.")
        control = acts * np.where(active == 0, wish, held)
        self.adjoint, self.state, self.control = p, y, control

    def _solve(self, free, held):
        """Return p and y for a control that is p / gamma where it is free, and else `held`."""
        case, gamma, size = self.case, Decimal(self.case.gamma), 2 * self.grid.size
        matrix, load = np.full((size, size), Decimal(0)), np.full(size, Decimal(0))
        if self.wells:
            acting = [block for block, on in zip(self.controlled, free, strict=True) if on]
            load[1::2] = self._sources(self.wells, held)
        else:
            acting = [(nodes, block * free[nodes]) for nodes, block in self.controlled]
            load[1::2] = self._product(self.controlled, held)
        load[1::2] += self._product(self.mass, exactly(np.full(size // 2, case.source)))
        if self.sensors:
            load[::2] = self._sources(self.sensors, exactly(case.target))
        else:
            load[::2] = self._product(self.observed, exactly(case.target(self.x)))
        blocks = {(0, 0): self.stiffness, (1, 1): self.stiffness, (0, 1): self.observed}
        blocks[1, 0] = [(nodes, -block / gamma) for nodes, block in acting]
        for (row, column), parts in blocks.items():
            for nodes, block in parts:
                matrix[np.ix_(2 * nodes + row, 2 * nodes + column)] += block
        unknown, w = np.flatnonzero(~self.fixed.repeat(2)), np.full(size, Decimal(0))
        band = 2 * int(np.ptp(self.stiffness[0][0])) + 2
        w[unknown] = _eliminated(matrix[np.ix_(unknown, unknown)], load[unknown], band)
        return w[::2], w[1::2]

    def errors(self, solution):
        """Return a solution's relative errors in energy, in the state and in the control."""

        def square(blocks, values):
            return values @ self._product(blocks, values) if blocks else values @ values

        y, p = (exactly(gathered(field)[1]) for field in (solution.state, solution.adjoint))
        u = exactly(solution.rates if self.wells else gathered(solution.control)[1])
        with decimal.localcontext(prec=90):
            gamma, site = Decimal(self.case.gamma), None if self.wells else self.controlled

            def squares(p, y, u):
                energy = square(self.stiffness, p) + gamma * square(self.stiffness, y)
                return np.array([energy, square(self.mass, y), square(site, u)])

            errors = squares(p - self.adjoint, y - self.state, u - self.control)
            sizes = squares(self.adjoint, self.state, self.control)
            return np.sqrt(abs(errors / sizes).astype(float))


def _eliminated(matrix, load, band):
    """Solve by Gaussian elimination without pivoting, in a band of this half width."""
    for k in range(len(load)):
        below = slice(k + 1, k + 1 + band)
        factors = matrix[below, k] / matrix[k, k]
        matrix[below, below] -= np.outer(factors, matrix[k, below])
        load[below] -= factors * load[k]
    for k in reversed(range(len(load))):
        later = slice(k + 1, k + 1 + band)
        load[k] = (load[k] - np.sum(matrix[k, later] * load[later])) / matrix[k, k]
    return load


def drawn_points(seed, cells=(12, 16, 24)):
    """A case with 1 to 500 points, a contrast to 1e8, gamma to 1e-14 and a side of 1e-6 to 1e4.

    Gamma is drawn in the units in which the side and the middle of the coefficient's range are 1.
    """
    random = np.random.RandomState(seed)
    shape = (6, 6, 6) if seed % 8 == 7 else (random.choice(cells),) * 2
    dimension, contrast = len(shape), 10.0 ** random.randint(0, 9)
    shares = {
        "lognormal": random.rand(*shape),
        "two phases": 1.0 * (random.rand(*shape) < 0.4),
        "sealed sand": np.pad(np.ones(np.array(shape) - 4), 2),
    }
    field = random.choice(list(shares))
    length, unit = 10.0 ** random.randint(-6, 5), random.choice([1e-13, 1.0, 400.0])

    def points():
        count = round(500 ** random.rand()) if random.rand() < 0.9 else 500
        return random.uniform(0.03, 0.97, (count, dimension))

    kind = ("wells", "sensors", "wells and sensors")[seed % 3]
    control = points() if "wells" in kind else str(random.choice(["domain", "region", "wall"]))
    observed = points() if "sensors" in kind else str(random.choice(["domain", "region"]))
    sites = [site if isinstance(site, str) else "points" for site in (control, observed)]
    walls = random.choice(["fixed", "right", "sealed"][sites[0] == "wall" :])

    def target(x):
        return np.sin(4 * x[0]) + x[1]

    if "sensors" in kind:
        target = target(observed.T) + random.choice([0, 0.1]) * random.normal(size=len(observed))

    # A control of norm 1 gives a state whose observed norm is `gain`, in the problem's units.
    measures = [{"points": 0, "wall": dimension - 1}.get(site, dimension) for site in sites]
    gain = length ** (2 - dimension + sum(measures) / 2) / unit
    price = 10.0 ** -random.randint(0, 15)
    counts = [site if isinstance(site, str) else len(site) for site in (control, observed)]
    name = (
        f"seed {seed}: {dimension}D, {field} of contrast {contrast:g}, side {length:g}, walls "
        f"{walls}, control {counts[0]}, observed {counts[1]}, gamma {price:g}"
    )
    values = unit * contrast ** (shares[field] - 0.5)
    # Without a source, one sensor or one well in a sealed box would leave the control at zero.
    source = unit / length**2 * max(random.randint(2), walls == "sealed")
    return PointCase(
        name, values, length, price * gain**2, walls, control, observed, target, source
    )


SOLVERS = {
    "multiscale": lodocp.MultiscaleSolver,
    "multigrid": lambda problem: lodocp.FineSolver(problem, rtol=0.01),
    "direct": lambda problem: lodocp.FineSolver(problem, "direct"),
}


def measure_points(case, solvers=SOLVERS):
    """Yield each solver's name, its solution's largest error, and its warnings."""
    problem, exact = case.problem(), None
    for name in solvers:
        with SOLVERS[name](problem) as solver, warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            solution = case.solve(solver)
            if exact is None:
                exact = Exact(case, None if case.bounds is None else _active_set(solution))
            yield name, float(exact.errors(solution).max()), [str(w.message) for w in told]


def _active_set(solution):
    if solution.rates is not None:
        return solution.active_set
    marks = solution.control.copy()
    marks.x.array[:] = solution.active_set
    return gathered(marks)[1].astype(int)
