"""Drawn problems with a flow or with a wall's value as the control, and their optima in SciPy.

The matrices come from plain DOLFINx on one rank. On a wall whose value is the control, the rows of
the state equation are replaced by M y = M u, so the reference has no penalty. A steady problem is
one step without storage.
"""

import warnings

from mpi4py import MPI

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from actuator_cases import CELLS, Site, flow_forms, wind
from cases import COMM, logged
from dolfinx import fem
from transient_cases import on_grid

import lodocp

KINDS = ("everywhere", "regions", "wall", "dirichlet", "sensors", "dirichlet and sensors")
FORMS = ("velocity", "streamline", "central", "conservative", "tensor", "indefinite", "diffusion")
SOLVERS = {
    "multiscale": lodocp.MultiscaleSolver,
    "multigrid": lambda problem: lodocp.FineSolver(problem, rtol=0.01),
    "direct": lambda problem: lodocp.FineSolver(problem, "direct"),
}


class Flow:
    """A box in SI units with a contrast to 1e6, and a flow through it or round it."""

    def __init__(self, seed, kind=None, form=None, cell=None, n=None, steps=None, **chosen):
        random = np.random.RandomState(20_000 + seed)
        self.kind = kind or str(random.choice(KINDS, p=[0.3, 0.15, 0.1, 0.3, 0.08, 0.07]))
        self.form = form or str(random.choice(FORMS, p=[0.5, 0.1, 0.08, 0.08, 0.07, 0.07, 0.1]))
        self.cell = cell or str(random.choice(list(CELLS), p=[0.35, 0.35, 0.15, 0.15]))
        d = CELLS[self.cell]
        self.steps = random.choice([0, 0, 0, 6]) if steps is None else steps
        self.n = n or {2: 24 if self.steps else 48, 3: 6 if self.steps else 10}[d]
        self.length = 10.0 ** random.randint(-3, 4)
        self.origin = 5e6 * (self.length == 1000)
        self.unit = random.choice([1e-9, 1.0, 400.0])
        self.contrast = 10.0 ** random.randint(0, 7)
        shares = random.rand(*[8] * d)
        self.shares = shares if random.rand() < 0.5 else 1.0 * (shares < 0.3)
        self.wind = str(random.choice(["through", "round"]))
        most = {"central": 1, "conservative": 1}.get(self.form, 3)
        self.peclet = 10 ** random.uniform(-1, most)
        self.share_of_gamma = 10 ** random.uniform(-12, 0)
        self.level = random.choice([0.0, 300.0])
        self.has_bounds = random.rand() < 0.25
        self.places = random.uniform(0.1, 0.9, (random.randint(1, 7), d))
        self.wall = str(random.choice(["left", "lid", "right"]))
        vars(self).update(chosen)
        if self.has_bounds:
            self.share_of_gamma = max(self.share_of_gamma, 1e-5)
        end = self.length**2 / self.unit / (1 + self.n * self.peclet)
        self.times = end * np.linspace(0, 1, self.steps + 1) ** 2
        self.name = (
            f"seed {seed}: {self.cell}, {self.kind}, {self.form}, {self.wind} at Peclet "
            f"{self.peclet:.3g}, contrast {self.contrast:g}, gamma {self.share_of_gamma:.0e}, side "
            f"{self.length:g}, {self.steps} steps{', bounds' * self.has_bounds}"
        )

    def site(self, comm=COMM):
        return Site(self.cell, self.n, self.length, self.origin, comm)

    def fields(self, site):
        """The coefficient and the velocity, as DG0 Functions. The least coefficient is `unit`."""
        d = site.dimension
        k = fem.Function(fem.functionspace(site.mesh, ("DG", 0)))
        cells = np.minimum(site.middles.T * 8, 7).astype(int)
        k.x.array[:] = self.unit * self.contrast ** self.shares[tuple(cells)]
        w = fem.Function(fem.functionspace(site.mesh, ("DG", 0, (d,))))
        speed = 2 * self.peclet * self.unit * self.n / self.length
        w.x.array[:] = speed * wind(self.wind, site.middles.T).T.ravel()
        return k, w

    def forms(self, site):
        """The form, and the part of it that the energy norm has."""
        y, z = ufl.TrialFunction(site.space), ufl.TestFunction(site.space)
        k, w = self.fields(site)
        dx = site.dx(degree=2)
        energy = k * ufl.dot(ufl.grad(y), ufl.grad(z)) * dx
        convection, streamline = flow_forms(site, k, w)
        if self.form in ("velocity", "streamline"):
            return energy + streamline + convection, energy + streamline
        outflow = ufl.max_value(ufl.dot(w, ufl.FacetNormal(site.mesh)), 0)
        other = {
            "central": convection,
            "conservative": -y * ufl.dot(w, ufl.grad(z)) * dx + outflow * y * z * site.ds(degree=2),
            "tensor": 3 * k * (y.dx(0) * z.dx(1) - y.dx(1) * z.dx(0)) * dx,
            "indefinite": -site.constant(60 * self.unit / self.length**2) * y * z * dx,
        }
        return energy + other.get(self.form, ufl.Form([])), energy

    def source(self, places):
        return self.unit / self.length**2 * np.cos(3 * places[0])

    def problem(self, site, gamma):
        k, w = self.fields(site)
        data = {
            "regions": {
                "observation": ["zone 2", "zone 4"],
                "control_region": ["zone 1", "zone 2"],
            },
            "wall": {"control_boundary": "lid"},
        }.get(self.kind, {})
        if "dirichlet" in self.kind:
            data["control_dirichlet"] = self.wall
        if "sensors" in self.kind:
            data["sensors"] = [site.place(place) for place in self.places]
        problem = lodocp.ControlProblem(
            site.tagged,
            k if self.form in ("velocity", "diffusion") else self.forms(site)[0],
            gamma,
            dirichlet=["left", "base"],
            boundary_values=self.level,
            source=lambda x: self.source(site.unit(x)),
            velocity=w if self.form == "velocity" else None,
            **data,
        )
        return (
            lodocp.TransientProblem(problem, self.times, 1, self.level) if self.steps else problem
        )


def refined_solver(matrix):
    """SuperLU on the equilibrated matrix, with iterative refinement in extended precision."""
    rows = columns = np.ones(matrix.shape[0])
    for _ in range(12):
        scaled = abs(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))
        rows = rows / np.sqrt(scaled.max(axis=1).toarray().ravel())
        columns = columns / np.sqrt(scaled.max(axis=0).toarray().ravel())
    scaled = sp.csc_array(sp.diags_array(rows) @ matrix @ sp.diags_array(columns))
    exact = sp.csr_array(matrix).astype(np.longdouble)

    factors = scipy.sparse.linalg.splu(scaled, "MMD_AT_PLUS_A", 0.01)
    preconditioned = scipy.sparse.linalg.LinearOperator(
        matrix.shape, lambda v: factors.solve(rows * (exact @ (columns * v)).astype(float))
    )

    def solve(load):
        x = np.zeros(len(load), np.longdouble)
        for count in range(12):
            step = factors.solve(rows * (load - exact @ x).astype(float))
            if count > 2:  # The factors miss a few modes.
                step = scipy.sparse.linalg.gmres(preconditioned, step, restart=30, maxiter=1)[0]
            x += columns * step
            if abs(step).max() <= 1e-9 * abs(x / columns).max():
                return x.astype(float)
        raise ArithmeticError("The reference does not converge.")

    return solve


class Reference:
    """The equation E y = B u + f of all steps, on the grid. Arrays are `(steps, nodes)`."""

    def __init__(self, flow):
        self.flow = flow
        site = self.site = flow.site(MPI.COMM_SELF)
        y, z = ufl.TrialFunction(site.space), ufl.TestFunction(site.space)
        self.x = np.indices((flow.n + 1,) * site.dimension).reshape(site.dimension, -1) / flow.n
        operator, self.energy = map(self.matrix, flow.forms(site))
        self.mass = self.observed = self.controlled = self.matrix(y * z * site.dx)
        if flow.kind == "regions":
            self.observed = self.matrix(y * z * site.dx((2, 4)))
            self.controlled = self.matrix(y * z * site.dx((1, 2)))
        if flow.kind == "wall" or "dirichlet" in flow.kind:
            wall = "lid" if flow.kind == "wall" else flow.wall
            self.controlled = self.matrix(y * z * site.ds(site.tagged.names[wall][1]))
        self.reads = site.hats_at(flow.places)[1] if "sensors" in flow.kind else None
        if self.reads is not None:
            self.observed = sp.csr_array(self.reads).T @ sp.csr_array(self.reads)

        self.tau = np.diff(flow.times) if flow.steps else np.ones(1)
        count = len(self.tau)
        each = sp.eye_array(count)
        rates = sp.diags_array(bool(flow.steps) / self.tau)
        whole = sp.kron(each, operator) + sp.kron(
            rates @ (each - sp.eye_array(count, k=-1)), self.mass
        )
        loads = np.tile(self.mass @ flow.source(self.x), (count, 1))
        loads[0] += rates.diagonal()[0] * flow.level * self.mass.sum(axis=1)
        on_wall = (self.controlled.diagonal() > 0) & ("dirichlet" in flow.kind)
        inside, wall = (sp.diags_array(np.tile(1.0 * x, count)) for x in (~on_wall, on_wall))
        self.acting = sp.csr_array(sp.kron(each, self.controlled))
        whole = sp.csr_array(inside @ whole + wall @ self.acting)
        self.free = np.tile(((self.x[0] > 0) & (self.x[-1] > 0)) | on_wall, count)
        self.given = flow.level * ~self.free
        self.loads = (inside @ loads.ravel() - whole @ self.given)[self.free]
        self.equation = whole[self.free][:, self.free]
        self.solve = refined_solver(self.equation)

    def matrix(self, form):
        order = np.argsort(self.site.numbers)
        return sp.csr_array(fem.assemble_matrix(fem.form(form)).to_scipy())[order][:, order]

    def norm(self, values, matrix):
        return np.sqrt(abs(self.tau @ np.einsum("in,ni->n", matrix @ values.T, values)))

    def on_all_nodes(self, values, fixed=0.0):
        whole = fixed + np.zeros(len(self.free))
        whole[self.free] = values
        return whole.reshape(len(self.tau), -1)

    def state(self, control):
        load = self.loads + (self.acting @ control.ravel())[self.free]
        return self.on_all_nodes(self.solve(load), self.given)

    def gain(self):
        """The square of what is observed of the control 1, over the square of that control."""
        ones = np.ones((len(self.tau), self.x.shape[1]))
        state = self.on_all_nodes(self.solve((self.acting @ ones.ravel())[self.free]))
        return (self.norm(state, self.observed) / self.norm(ones, self.controlled)) ** 2

    def optimum(self, target, gamma, bounds=(-np.inf, np.inf), guess=None):
        """Return the state, the control and the adjoint, by the active set method.

        With the observed block written as L R, the misfit R (y - y_d) is a third unknown. The
        product C^T C of some sensors would lose twice the digits.
        """
        free, root = self.free, np.sqrt(gamma)
        weights = sp.diags_array(self.tau.repeat(self.x.shape[1])[free])
        backward = sp.diags_array(1 / weights.diagonal()) @ self.equation.T @ weights
        factors = (self.observed, sp.eye_array(self.x.shape[1]))
        if self.reads is not None:
            factors = (self.reads.T, self.reads)
        left, right = (sp.kron(sp.eye_array(len(self.tau)), x, format="csr") for x in factors)
        lack = right @ (np.tile(target, len(self.tau)) - self.given)
        control = np.zeros(len(free)) if guess is None else guess.ravel()
        for _ in range(40):
            is_inside = (bounds[0] < control) & (control < bounds[1])
            acting = (self.acting @ sp.diags_array(1.0 * is_inside))[free][:, free]
            blocks = [
                [backward, None, left[free]],
                [-acting / root, self.equation, None],
                [None, right[:, free] / root, -sp.eye_array(len(lack))],
            ]
            load = root * (self.loads + (self.acting @ (control * ~is_inside))[free])
            whole = refined_solver(sp.block_array(blocks))(np.concatenate([0 * load, load, lack]))
            p, y, _ = np.split(whole, [len(load), 2 * len(load)])
            adjoint = self.on_all_nodes(p)
            assumed = np.where(is_inside, adjoint.ravel() / gamma, control).reshape(adjoint.shape)
            found = np.clip(adjoint / gamma, *bounds)
            if self.norm(found - assumed, self.controlled) <= 1e-7 * self.norm(
                found, self.controlled
            ):
                return self.on_all_nodes(y / root, self.given), found, adjoint
            control = found.ravel()
        raise ArithmeticError("The reference's active set does not settle.")


def drawn_call(reference):
    """A target on the grid, and the keywords of a solve."""
    flow, x = reference.flow, reference.x
    target = flow.level + np.sin(4 * x[0] + 1) * (0.5 + x[-1])
    call = {"gamma": reference.gain() * flow.share_of_gamma}
    if flow.has_bounds:
        control = reference.optimum(target, **call)[1][:, reference.controlled.diagonal() > 0]
        call["bounds"] = tuple(np.quantile(control[control != 0], [0.15, 0.8]))
    return target, call


def fields_of(site, solution):
    """The state and the control on the grid, with a row for each step."""
    if isinstance(solution, lodocp.TransientSolution):
        return [on_grid(site, x) for x in (solution.states, solution.controls)]
    return [site.on_grid(x)[None] for x in (solution.state, solution.control)]


def errors_of(reference, site, solution, optimum, gamma):
    """The relative errors of a solution: of the state, of the control, and of both in energy."""
    state, control = fields_of(site, solution)
    y, u, p = optimum
    norm, mass, energy = reference.norm, reference.mass, reference.energy
    mean = reference.tau @ y @ mass.sum(axis=0) / reference.tau.sum() / mass.sum()
    missed, whole = norm(state - y, energy), norm(y - mean, energy)
    steps = solution if reference.flow.steps else [solution]
    if steps[0].adjoint is not None:
        adjoint = np.array([site.on_grid(step.adjoint) for step in steps])
        if "dirichlet" in reference.flow.kind:  # On the wall, the reference has a multiplier.
            p = p * (reference.controlled.diagonal() == 0)
        missed = np.hypot(np.sqrt(gamma) * missed, norm(adjoint - p, energy))
        whole = np.hypot(np.sqrt(gamma) * whole, norm(p, energy))
    return {
        "energy": missed / whole,
        "state": norm(state - y, mass) / norm(y - mean, mass),
        "control": norm(control - u, reference.controlled) / norm(u, reference.controlled),
    }


def measure(flow, solvers=("multiscale", "multigrid")):
    """Yield each solver's name, errors and iterations, its warnings, and whether it factored."""
    reference, site = Reference(flow), flow.site()
    target, call = drawn_call(reference)
    problem = flow.problem(site, call["gamma"])
    given = target[site.numbers] if reference.reads is None else reference.reads @ target
    guess = None
    if flow.has_bounds:  # The active set method needs a start. It then checks its own fixed point.
        guess = fields_of(site, lodocp.FineSolver(problem, "direct").solve(given, **call))[1]
    optimum = reference.optimum(target, guess=guess, **call)
    for name in solvers:
        with logged("factoring the fine") as factored, warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            try:
                with SOLVERS[name](problem) as solver:
                    solution = solver.solve(given, **call)
                    errors = errors_of(reference, site, solution, optimum, call["gamma"])
                    steps = solution.iterations
            except lodocp.ConvergenceError as error:
                warnings.warn(str(error), stacklevel=1)
                errors, steps = {}, 0
        yield name, errors, steps, [str(each.message) for each in told], bool(factored)
