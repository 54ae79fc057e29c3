"""Drawn problems in time, and their optima from the whole space-time system in SciPy.

The meshes, the units and the matrices are those of actuator_cases.py, so they come from plain
DOLFINx. For a distributed control, SuperLU solves the KKT system of all steps at once. With bounds,
the active set method runs on that system until its set is a fixed point.

For actuators, the same factorization gives the response to each rate at each step. The program is
then dense, and goes to the steady problems' solver, which test_actuators.py checks in 80 digits.
It shares nothing with the method in time.
"""

import warnings

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from actuator_cases import CELLS, SHAPES, Case, Dense
from cases import COMM
from dolfinx import fem
from scipy.optimize import LinearConstraint

import lodocp
from lodocp.linalg.quadratic.program import Outcome, Program
from lodocp.linalg.quadratic.solver import solve as solve_program

KINDS = ("everywhere", "regions", "wall", "sensors", "actuators")
SOLVERS = {
    "multiscale": lodocp.MultiscaleSolver,
    "multigrid": lambda problem: lodocp.FineSolver(problem, rtol=0.01),
    "direct": lambda problem: lodocp.FineSolver(problem, "direct"),
}
FIELD_TERMS = ("bounds", "final_target", "desired_control", "sparsity", "price", "noise")
RATE_TERMS = (*FIELD_TERMS, "total", "constraints", "state_bounds", "ramp")


class Season:
    """A case of actuator_cases.py, with times, a rough storage and data that depend on time."""

    def __init__(self, seed, kind=None, terms=None, cells=tuple(CELLS), steps=None, **options):
        random = np.random.RandomState(10_000 + seed)
        self.kind = kind or str(random.choice(KINDS, p=[0.3, 0.15, 0.15, 0.1, 0.3]))
        has_rates = self.kind == "actuators"
        shapes = random.choice(SHAPES, random.randint(1, 5)).tolist() if has_rates else ["point"]
        count = random.randint(1, 5) * (
            self.kind == "sensors" or (has_rates and random.rand() < 0.5)
        )
        options = {
            "shapes": shapes,
            "sensors": random.choice(SHAPES[:-1], count).tolist(),
        } | options
        case = self.case = Case(seed, cells, n=16, **options)
        d = case.dimension
        self.random = random

        unit = random.choice([1e-5, 1.0, 4e6])
        self.storage = unit * (100 ** random.rand(*[case.n] * d) if random.rand() < 0.6 else 1.0)
        self.end = unit * case.length**d / case.flow * 10 ** random.uniform(-2, 2)
        count = steps or random.randint(1, 25 if d == 2 else 13)
        decades = random.choice([0, 0, 2, 6])
        lengths = 10 ** (
            decades * (np.linspace(0, 1, count) if random.rand() < 0.5 else random.rand(count))
        )
        self.times = np.append(0, lengths.cumsum()) * self.end / lengths.sum()
        self.start = str(random.choice(["level", "bump", "steady"]))
        self.start = "level" if self.start == "steady" and case.walls == "sealed" else self.start
        self.varies = random.rand() < 0.5
        drawn = [t for t in (RATE_TERMS if has_rates else FIELD_TERMS) if random.rand() < 0.3]
        self.terms = drawn if terms is None else list(terms)
        if terms is None and random.rand() < 0.15:
            self.terms += ["final_target", "no target"]
        if terms is None and has_rates and seed % 3 == 0:
            self.terms.append("cumulative")
        self.name = (
            f"{case.name}; {self.kind}, {count} steps over {decades} decades, from {self.start}"
            f"{', varying data' * self.varies}; {' '.join(self.terms)}"
        )

    def storage_at(self, places):
        if np.ndim(self.storage) == 0:
            return self.storage + 0 * places[0]
        return self.storage[tuple(np.minimum(places * self.case.n, self.case.n - 1).astype(int))]

    def wave(self, t):
        """The factor on the source, and the change of the boundary value."""
        return self.varies * np.sin(5 * t / self.end + 1)

    def initial(self, places):
        return self.case.level + (self.start == "bump") * np.sin(3 * places[0]) * places[-1]

    def problem(self, site, gamma=None):
        case = self.case
        control = {
            "regions": {
                "observation": ["zone 2", "zone 4"],
                "control_region": ["zone 1", "zone 2"],
            },
            "wall": {"control_boundary": "lid"},
        }.get(self.kind, {})
        control |= {} if self.kind == "actuators" else {"gamma": gamma}
        data = {}
        if self.varies:
            data["source"] = {"zone 2": lambda x, t: case.data[2] * (1 + self.wave(t))}
            if case.walls == "fixed":
                data["boundary_values"] = {"left": lambda x, t: case.level + self.wave(t)}
        return lodocp.TransientProblem(
            case.problem(site, **control),
            self.times,
            storage=lambda x: self.storage_at(site.unit(x)),
            initial_state="steady"
            if self.start == "steady"
            else lambda x: self.initial(site.unit(x)),
            **data,
        )


def refined_solver(matrix):
    """Return a solver for a matrix in extended precision: SuperLU, and iterative refinement."""
    rough = sp.csc_array(matrix, dtype=float)
    options = {"SymmetricMode": True}
    factors = scipy.sparse.linalg.splu(rough, "MMD_AT_PLUS_A", 0, options=options)

    def solve(load):
        x = np.zeros(load.shape, np.longdouble)
        for _ in range(8):
            change = factors.solve((load - matrix @ x).astype(float))
            x += change
            if abs(change).max() <= 1e-9 * abs(x).max():
                return x.astype(float)
        raise ArithmeticError("The reference does not converge.")

    return solve


class SpaceTime:
    """The state equation of all steps, as one matrix. Arrays are `(steps, nodes)` on the grid."""

    def __init__(self, season):
        self.season, case = season, season.case
        dense = self.dense = Dense(case)
        site = dense.site
        y, z = ufl.TrialFunction(site.space), ufl.TestFunction(site.space)
        s = fem.Function(dense.k.function_space)
        s.x.array[:] = season.storage_at(site.middles.T)
        storage = dense.matrix(s * y * z * site.dx)
        self.observed = self.controlled = dense.mass
        if season.kind == "regions":
            self.observed, self.controlled = (
                dense.matrix(y * z * site.dx(x)) for x in ((2, 4), (1, 2))
            )
        if season.kind == "wall":
            self.controlled = dense.matrix(y * z * site.ds(3))
        if season.kind == "actuators":
            self.controlled = np.eye(len(dense.is_value))

        tau = self.tau = np.diff(season.times)
        count, size = len(tau), len(storage)
        stiffness = -dense.residual(0, np.eye(size))
        difference = sp.diags_array(1 / tau) @ (sp.eye_array(count) - sp.eye_array(count, k=-1))
        self.whole = sp.csr_array(
            sp.kron(sp.eye_array(count), sp.csr_array(stiffness))
            + sp.kron(difference, sp.csr_array(storage))
        )
        self.free = np.tile(~dense.fixed, count)
        self.inner = self.whole[self.free][:, self.free]
        self._solve = refined_solver(self.inner)

        waves = season.wave(season.times)[:, None]
        loads = dense.forcing + waves * dense.source
        lifts = (case.level + waves) * (dense.fixed & ~dense.clamped)
        initial = season.initial(dense.x)
        if season.start == "steady":
            initial = dense.solve(loads[:1].T, lifts[:1].T)[:, 0]
        loads[1] += storage @ initial / tau[0]
        self.offset = self.states(loads[1:, :, None], lifts[1:, :, None])[..., 0]

    def states(self, loads, lifts):
        """Return the `(steps, nodes, k)` states for loads and Dirichlet values of that shape."""
        states = np.array(lifts, float).reshape(len(self.free), -1)
        load = loads.reshape(states.shape) - self.whole @ states
        states[self.free] = self._solve(load[self.free])
        return states.reshape(loads.shape)

    def norm(self, values, matrix):
        return np.sqrt(abs(self.tau @ np.einsum("ni,ni->n", values @ matrix, values)))

    def tracking(self, target, final_target=None, final_weight=1.0, noise=None):
        """Return R and, for each step, the weights w and the data b of sum w (R y - b)^2."""
        root = self.dense.reads
        data = [np.zeros(1) if x is None else x for x in (target, final_target)]
        if not self.season.case.sensors:
            seen = np.flatnonzero(self.observed.diagonal())
            root = np.zeros((len(seen), len(self.observed)))
            root[:, seen] = scipy.linalg.cholesky(self.observed[np.ix_(seen, seen)])
            data = [x @ root.T if x.size > 1 else x for x in data]
        running = (
            np.outer(self.tau, np.ones(len(root)))
            * (target is not None)
            / (1 if noise is None else noise) ** 2
        )
        final = 0 * running
        final[-1] = final_weight * (final_target is not None)
        return root, [(running, data[0] + 0 * running), (final, data[1] + 0 * final)]

    def cost(
        self, states, controls, target, gamma, price=0.0, sparsity=0.0, desired_control=0.0, **call
    ):
        root, terms = self.tracking(target, **_of_tracking(call))
        squares = sum((w * (states @ root.T - b) ** 2).sum() for w, b in terms)
        linear = (price * controls + sparsity * abs(controls)) @ self.controlled.sum(axis=0)
        return (
            squares + gamma * self.norm(controls - desired_control, self.controlled) ** 2
        ) / 2 + self.tau @ linear

    def field_optimum(
        self,
        target,
        gamma,
        guess=None,
        bounds=(None, None),
        price=0.0,
        sparsity=0.0,
        desired_control=0.0,
        **call,
    ):
        """Return the states and the controls. `guess` is a control, for the first active set."""
        root, terms = self.tracking(target, **_of_tracking(call))
        free, tau, scale = self.free, self.tau, np.sqrt(gamma)
        weights = sum(w for w, _ in terms) / tau[:, None]
        if self.season.case.sensors:
            observed = sp.block_diag([sp.csr_array((root.T * w) @ root) for w in weights])
        else:
            observed = sp.kron(sp.diags_array(weights[:, 0]), sp.csr_array(self.observed))
        observed = sp.csr_array(observed)[free][:, free] / scale
        controlled = sp.csr_array(sp.kron(sp.eye_array(len(tau)), sp.csr_array(self.controlled)))[
            free
        ]
        by_step = sp.diags_array(tau.repeat(len(self.observed))[free])
        backward = sp.diags_array(1 / by_step.diagonal()) @ self.inner.T @ by_step
        lack = sum(w * (b - self.offset @ root.T) for w, b in terms) @ root / tau[:, None]

        origin = desired_control - price / gamma + 0 * self.offset
        lower, upper = (
            sign * np.inf if x is None else x for sign, x in zip((-1, 1), bounds, strict=True)
        )
        threshold = sparsity / gamma

        def clip(v):
            return np.clip(v - np.clip(v, -threshold, threshold), lower, upper)

        control = origin if guess is None else guess
        slopes = (guess is None) | (
            (lower < control) & (control < upper) & ((control != 0) | (not sparsity))
        )
        signs = np.sign(control) * (guess is not None)
        for _ in range(60):
            given = np.where(slopes, origin - signs * threshold, control)
            acting = (controlled @ sp.diags_array(1.0 * slopes.ravel()))[:, free]
            kkt = sp.block_array(
                [[backward, observed], [-acting / scale, self.inner]], format="csr"
            )
            load = np.append(lack.ravel()[free], scale * controlled @ given.ravel())
            p, y = np.zeros((2, len(free)))
            p[free], y[free] = np.split(refined_solver(kkt)(load), 2)
            v = origin + p.reshape(origin.shape) / gamma
            control = clip(v)
            assumed = given + slopes * (v - origin)
            if self.norm(control - assumed, self.controlled) <= 1e-7 * self.norm(
                control, self.controlled
            ):
                return self.offset + y.reshape(origin.shape) / scale, control
            # A node moves only to the next linear piece of the clip. Jumping further can cycle.
            leaves = ~slopes & (control != given)
            crosses = slopes & (signs * v < 0) & bool(sparsity)
            signs = np.where(leaves, np.sign(np.where(given == 0, control, given)), np.sign(v))
            control = np.where(crosses, clip(0 * v), control)
            is_inside = (lower < control) & (control < upper) & ((control != 0) | (not sparsity))
            slopes = is_inside | leaves
        raise ArithmeticError("The reference's active set does not settle.")

    def responses(self):
        """Return `(steps, nodes, steps * actuators)`, the state for each rate at each step."""
        dense, each = self.dense, np.eye(len(self.tau))
        lifts = np.outer(dense.clamped, dense.is_value)
        parts = (
            np.einsum("nk,ij->nikj", each, x).reshape(*self.offset.shape, -1)
            for x in (dense.loads, lifts)
        )
        return self.states(*parts)

    def program(self, target, gamma, price=0.0, sparsity=0.0, desired_control=0.0, **call):
        """Return the dense program for (u, e), with e >= |u|, and which rows bound the state."""
        responses, tau = self.responses(), self.tau
        shape = (len(tau), len(self.controlled))
        size = responses.shape[2]
        root, terms = self.tracking(target, **_of_tracking(call))
        rows = [(np.sqrt(w)[..., None] * (root @ responses)).reshape(-1, size) for w, _ in terms]
        data = [(np.sqrt(w) * (b - self.offset @ root.T)).ravel() for w, b in terms]
        roots = np.sqrt(gamma * tau).repeat(shape[1])
        stacked = np.column_stack(
            [
                np.vstack([*rows, np.diag(roots)]),
                np.concatenate([*data, roots * np.broadcast_to(desired_control, shape).ravel()]),
            ]
        )
        stacked = np.linalg.qr(stacked, mode="r")[:size]

        def each_step(matrix):
            return np.kron(np.eye(len(tau)), matrix)

        parts = [
            (each_step(c.A), np.tile(c.lb, len(tau)), np.tile(c.ub, len(tau)))
            for c in call.get("constraints", ())
        ]
        parts += [(np.kron(tau, c.A), c.lb, c.ub) for c in call.get("cumulative", ())]
        if "total" in call:
            parts.append((each_step(np.ones((1, shape[1]))), *call["total"]))
        if "ramp" in call:
            most = np.outer(tau[1:], call["ramp"]).ravel()
            parts.append(
                (np.kron(np.diff(np.eye(len(tau)), axis=0), np.eye(shape[1])), -most, most)
            )
        count = 2 * sum(len(matrix) for matrix, *_ in parts)
        if "state_bounds" in call:
            free = ~self.dense.fixed | self.dense.clamped
            sides = ((x - self.offset)[:, free].ravel() for x in call["state_bounds"])
            parts.append((responses[:, free].reshape(-1, size), *sides))
        rows = np.vstack([np.zeros((0, size)), *(sign * m for m, *_ in parts for sign in (-1, 1))])
        limits = np.concatenate(
            [
                [],
                *(
                    sign * (x + np.zeros(len(m)))
                    for m, *sides in parts
                    for sign, x in zip((-1, 1), sides, strict=True)
                ),
            ]
        )
        on_state = (np.arange(len(limits)) >= count)[np.isfinite(limits)]
        rows, limits = rows[np.isfinite(limits)], limits[np.isfinite(limits)]

        price, sparsity = (
            (tau[:, None] * np.broadcast_to(x, shape)).ravel() for x in (price, sparsity)
        )
        lower, upper = (
            np.broadcast_to(x, shape).ravel() for x in call.get("bounds", (-np.inf, np.inf))
        )
        sparse = np.eye(size)[sparsity > 0]
        extra = [(0, 0), (0, len(sparse))]
        bounding = np.block([[sign * sparse, -np.eye(len(sparse))] for sign in (-1, 1)])
        program = Program(
            np.pad(stacked[:, :-1], extra),
            stacked[:, -1],
            np.append(price, sparsity[sparsity > 0]),
            np.append(lower, np.zeros(len(sparse))),
            np.append(upper, np.full(len(sparse), np.inf)),
            np.vstack([np.pad(rows, extra), bounding]),
            np.pad(limits, (0, len(bounding))),
        )
        return program, np.pad(on_state, (0, len(bounding)))

    def rate_optimum(self, target, gamma, **call):
        """Return the states and the rates."""
        point = solve_program(self.program(target, gamma, **call)[0])
        if point.outcome is not Outcome.OPTIMAL:
            raise ArithmeticError(f"The reference's program is {point.outcome.name}.")
        rates = point.x[: len(self.tau) * len(self.controlled)]
        return self.offset + self.responses() @ rates, rates.reshape(len(self.tau), -1)


def _of_tracking(call):
    return {key: call[key] for key in ("final_target", "final_weight", "noise") if key in call}


def _targets(whole, around, spread):
    """A moving target about some states, and the keywords of any final target and noise."""
    season, dense = whole.season, whole.dense
    random, t = season.random, season.times[1:, None] / season.end
    target = around + spread * np.sin(4 * dense.x[0] - 3 * t) * (dense.x[-1] + t)
    final = target[-1] + spread * dense.x[0]
    call = {}
    if season.case.sensors:
        target, final = target @ dense.reads.T, dense.reads @ final
        if "noise" in season.terms and "no target" not in season.terms:
            call["noise"] = spread * 10 ** random.uniform(-2, 0, target.shape)
            call["noise"][1:][random.rand(*target[1:].shape) < 0.2] = np.inf
    if "final_target" in season.terms:
        call |= {"final_target": final, "final_weight": season.end * 10 ** random.uniform(-2, 1)}
    return None if "no target" in season.terms else target, call


def drawn_field_call(whole):
    """A target and keywords for a distributed control. Gamma goes over ten decades."""
    season = whole.season
    target, call = _targets(whole, season.case.level, 1.0)
    ones = np.ones(whole.offset.shape)
    response = whole.states((ones @ whole.controlled)[..., None], 0 * ones[..., None])[..., 0]
    root, terms = whole.tracking(target, **_of_tracking(call))
    gain = (
        sum((w * (response @ root.T) ** 2).sum() for w, _ in terms)
        / whole.norm(ones, whole.controlled) ** 2
    )
    is_clipped = {"bounds", "sparsity"} & {*season.terms}
    call["gamma"] = gain * 10 ** season.random.uniform(-5 if is_clipped else -8, 2)
    control = whole.field_optimum(target, **call)[1][:, whole.controlled.diagonal() > 0]
    size = np.sqrt(whole.tau @ (control**2).mean(axis=1) / season.end)
    drawn = {
        "bounds": [
            (-size, size / 2),
            (0.0, None),
            (-0.3 * size, size * (1 + season.times[1:, None] / season.end)),
        ][season.random.randint(3)],
        "desired_control": size * np.cos(season.times[1:, None] / season.end + whole.dense.x[0]),
        "price": 0.3 * size * call["gamma"],
        "sparsity": 0.5 * size * call["gamma"],
    }
    return target, call | {term: drawn[term] for term in season.terms if term in drawn}


def drawn_rate_call(whole):
    """A target and keywords for actuators. Some rates within all the limits are drawn first."""
    season, dense = whole.season, whole.dense
    random, case, terms = season.random, season.case, season.terms
    responses = whole.responses()
    count, t = len(dense.is_value), season.times[1:, None] / season.end
    held = responses.reshape(*whole.offset.shape, -1, count).sum(axis=2)
    volume = whole.norm(np.ones(whole.offset.shape), dense.mass)
    sizes = np.array([volume / whole.norm(each, dense.mass) for each in held.transpose(2, 0, 1)])
    inside = sizes * np.sin(3 * t + 6 * random.rand(count)) + case.level * dense.is_value
    states = whole.offset + responses @ inside.ravel()
    target, call = _targets(whole, states, 1.0)
    is_linear = {"price", "bounds"} <= {*terms} and random.rand() < 0.5
    cost = 1.0 if is_linear else whole.cost(states, 0 * inside, target, 0.0, **call) / season.end
    target, call = (None, {}) if is_linear else (target, call)
    call["gamma"] = 0.0 if is_linear else cost / np.sum(sizes**2) * 10 ** random.uniform(-8, 2)

    rows = random.normal(size=(random.randint(1, 3), count)) / sizes
    ends = (inside @ rows.T).min(axis=0) - 0.1, (inside @ rows.T).max(axis=0) + 0.1
    sums = rows @ (whole.tau @ inside)
    drawn = {
        "bounds": (
            inside.min(axis=0) - sizes * random.rand(count),
            inside + sizes * random.rand(count),
        ),
        "price": 0.3 * cost * np.cos(5 * t + 6 * random.rand(count)) / sizes,
        "sparsity": 0.3 * cost * random.rand(count) * (random.rand(count) < 0.7) / sizes,
        "total": (inside.sum(axis=1) - 0.2 * sizes.max(), inside.sum(axis=1).max()),
        "constraints": [LinearConstraint(rows, *ends)],
        "state_bounds": (
            np.where(dense.x[0] > 0.5, states - 0.05, -np.inf),
            np.full(len(dense.mass), states.max() + 0.05),
        ),
        "desired_control": inside * random.rand(count),
        "ramp": 3.5 * sizes / season.end,
        "cumulative": [LinearConstraint(rows, *(sums + season.end * np.array([[-0.1], [0.01]])))],
    }
    if "bounds" not in terms:  # A price that gamma alone holds back would dwarf all else.
        drawn["price"] *= min(call["gamma"] * np.sum(sizes**2) / cost, 1)
    return target, call | {term: drawn[term] for term in terms if term in drawn}, sizes


def on_site(site, values):
    """This rank's nodal values for any arrays on the grid, also within pairs and dicts."""
    if isinstance(values, dict):
        return {key: on_site(site, x) for key, x in values.items()}
    if isinstance(values, tuple):
        return tuple(on_site(site, x) for x in values)
    is_field = isinstance(values, np.ndarray) and values.shape[-1] == (site.n + 1) ** site.dimension
    return values[..., site.numbers] if is_field else values


def on_grid(site, rows):
    """`(steps, local dofs)` values in the order of the grid, on every rank."""
    values = np.empty((len(rows), (site.n + 1) ** site.dimension))
    for numbers, part in COMM.allgather((site.numbers, rows)):
        values[:, numbers] = part
    return values


def _ratio(error, size, least):
    return error / max(size, least, 1e-300)


def measure(season, solvers=("multiscale", "multigrid")):
    """Yield each solver's name, its errors, its iterations, and what it warned of or raised."""
    whole, site = SpaceTime(season), season.case.site()
    dense, has_rates = whole.dense, season.kind == "actuators"
    target, call, sizes = drawn_rate_call(whole) if has_rates else (*drawn_field_call(whole), 1.0)
    problem = season.problem(site, call["gamma"])
    exact = None
    for name in solvers:
        with SOLVERS[name](problem) as solver, warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            try:
                solution = solver.solve(on_site(site, target), **on_site(site, call))
            except lodocp.ConvergenceError as error:
                yield name, {}, 0, [str(error)]
                continue
        states = on_grid(site, solution.states)
        controls = solution.rates if has_rates else on_grid(site, solution.controls)
        if exact is None and has_rates:
            exact = whole.rate_optimum(target, **call)
        exact = exact or whole.field_optimum(target, guess=controls, **call)
        cost = whole.cost(*exact, target, **call)
        # The cost is either that of the fields that come with it, or the optimum's.
        costs = [cost, whole.cost(states, controls, target, **call)][: 1 + bool(call["gamma"])]
        if not call["gamma"]:  # The optimum of a linear program need not be unique; its cost is.
            exact = whole.offset + whole.responses() @ controls.ravel(), controls

        state, control = exact
        ones = np.ones(state.shape)
        mean = whole.tau @ state @ dense.mass.sum(axis=0) / whole.norm(ones, dense.mass) ** 2
        stiffness = dense.diffusion + dense.absorption
        # The diffusion sees no constant, so taking one away only saves digits.
        energy = np.hypot(
            whole.norm(state - state.mean(axis=1, keepdims=True), dense.diffusion),
            whole.norm(state, dense.absorption),
        )
        errors = {
            "energy": _ratio(whole.norm(states - state, stiffness), energy, 0),
            "state": _ratio(
                whole.norm(states - state, dense.mass),
                whole.norm(state - mean, dense.mass),
                1e-7 * whole.norm(state, dense.mass),
            ),
            "control": max(
                _ratio(
                    *(
                        whole.norm(x / unit, whole.controlled)
                        for x in (
                            controls - control,
                            control,
                            1e-4 * has_rates * sizes + 0 * control,
                        )
                    )
                )
                for unit in (1.0, sizes)
            ),
            "cost": min(abs(solution.cost - x) for x in costs) / max(abs(cost), 1e-300),
        }
        yield name, errors, solution.iterations, [str(w.message) for w in told]
