"""Prices, sparsity, totals and noise with a distributed or a wall's control.

The direct solver's answer must meet the optimality conditions, which are checked with matrices from
plain DOLFINx. The other solvers must then agree with that answer.
"""

import numpy as np
import pytest
import ufl
from actuator_cases import SHAPES, SOLVERS, Case, Dense
from cases import factors_for_sensors, square_problem

import lodocp

PLANE = ("triangle", "quadrilateral")
CALLS = {
    "price": ["price"],
    "sparsity": ["sparsity"],
    "total": ["total"],
    "bounds and total": ["bounds", "total", "price"],
    "all on the control": ["bounds", "total", "price", "sparsity"],
    "sparsity and the state": ["sparsity", "state_bounds"],
    "all": ["bounds", "total", "price", "sparsity", "state_bounds"],
    "no target": ["no target", "price", "state_bounds"],
}
QUICK = [name for name in CALLS if name != "all"]  # That takes a dozen interior point solves.


class Posed:
    def __init__(self, control, sensors, walls, seed=5):
        case = self.case = Case(seed, PLANE, ["point"], sensors, walls)
        case.values = 100 ** np.random.RandomState(seed).rand(12, 12) / 10
        case.length, case.origin, case.flow, case.level, case.has_source = 1.0, 0.0, 1.0, 2.0, True
        dense = self.dense = Dense(case)
        self.site, self.is_wall = case.site(), control == "wall"
        where = {
            "domain": {"control_region": None},
            "region": {"control_region": ["zone 1", "zone 4"]},
        }
        self.problem = case.problem(self.site, **where.get(control, {"control_boundary": "lid"}))
        own = dense.site
        measure = {"domain": own.dx, "region": own.dx((1, 4)), "wall": own.ds(3)}[control]
        self.mass = dense.matrix(
            ufl.TrialFunction(own.space) * ufl.TestFunction(own.space) * measure
        )
        self.acts = self.mass.sum(axis=1) > 1e-14
        self.field = 2.5 + 0.3 * np.sin(4 * dense.x[0]) + 0.3 * dense.x[1]
        self.target = dense.reads @ self.field if sensors else self.field
        self.noise = np.resize([0.5, 2, 1, np.inf], len(sensors))

    def call(self, terms):
        """Limits that cut into the answer without them."""
        call = {"gamma": 1e-3} | ({"noise": self.noise} if self.case.sensors else {})
        target = self.target if self.case.sensors else self.target[self.site.numbers]
        free = lodocp.FineSolver(self.problem).solve(target, **call)
        u = self.site.on_grid(free.control)
        size, total = abs(u).max(), self.mass.sum(axis=0) @ u
        drawn = {
            "price": 1e-4 * size,
            "sparsity": 2e-4 * size,
            "bounds": (-0.7 * size, 0.7 * size),
            "total": (None, total - 0.2 * size * self.mass.sum()),
        }
        call |= {term: drawn[term] for term in terms if term in drawn}
        if "state_bounds" in terms and "no target" not in terms:
            y = self.site.on_grid(lodocp.FineSolver(self.problem).solve(target, **call).state)
            call["state_bounds"] = (None, y.max() - 0.01 * np.ptp(y))
        if "no target" in terms:
            return call | {"target": None, "state_bounds": ({"zone 4": 3.0}, None)}
        return call | {"target": target}

    def assert_optimal(self, solution, call):
        dense, gamma = self.dense, call["gamma"]
        y, u, p = (
            self.site.on_grid(f) for f in (solution.state, solution.control, solution.adjoint)
        )
        free, stiffness = ~dense.fixed, dense.diffusion + dense.absorption
        load = dense.forcing + self.mass @ u
        assert abs(load - stiffness @ y)[free].max() < 1e-4 * abs(load).max()

        price, sparsity = call.get("price", 0), call.get("sparsity", 0)
        wish = p - price + solution.multipliers.get("total", 0)
        wish = np.clip(
            np.sign(wish) * np.maximum(abs(wish) - sparsity, 0) / gamma,
            *call.get("bounds", (-np.inf, np.inf)),
        )
        np.testing.assert_allclose(u, wish * self.acts, atol=1e-6 * abs(u).max())
        weights = self.mass.sum(axis=0)
        if "total" in call:
            assert weights @ u == pytest.approx(call["total"][1], rel=1e-7)
            assert solution.multipliers["total"] < 0
        if sparsity and not self.is_wall:  # A wall has too few nodes to be sure of one at zero.
            assert (u[self.acts] == 0).any()

        pull, tracking = 0 * y, 0.0
        if call["target"] is not None and self.case.sensors:
            deviation = (self.target - dense.reads @ y) / self.noise
            pull, tracking = deviation / self.noise @ dense.reads, deviation @ deviation
        elif call["target"] is not None:
            pull = dense.mass @ (self.target - y)
            tracking = pull @ (self.target - y)
        forces = (pull - stiffness @ p) * free
        lower, upper = call.get("state_bounds", (None, None))
        lower = np.where((dense.x >= 0.5).all(axis=0), 3.0, -np.inf) if lower else -np.inf
        assert (y >= lower - 1e-9).all() and (y <= (upper or np.inf) + 1e-9).all()
        allowed = 1e-4 * max(abs(pull).max(), abs(forces).max())
        assert (forces <= allowed)[y < (upper or np.inf) - 1e-4].all()
        assert (forces >= -allowed)[y > lower + 1e-4].all()
        assert (abs(forces).max() > 10 * allowed) == ("state_bounds" in call)
        cost = (tracking + gamma * u @ self.mass @ u) / 2 + weights @ (
            price * u + sparsity * abs(u)
        )
        assert solution.cost == pytest.approx(cost, rel=1e-6)

    def check(self, terms, others=()):
        call = self.call(terms)
        exact = lodocp.FineSolver(self.problem).solve(**call)
        self.assert_optimal(exact, call)
        for name in others:
            solution = SOLVERS[name](self.problem).solve(**call)
            assert max(solution.relative_error(exact)) < 0.01
            assert solution.multipliers == pytest.approx(exact.multipliers, rel=0.02)
            budget = solution.budget()
            assert abs(sum(budget.values())) < 0.01 * max(map(abs, budget.values()))
            if "total" in call:
                assert budget["control"] == pytest.approx(call["total"][1], rel=1e-7)


@pytest.mark.parametrize("terms", [*QUICK, pytest.param("all", marks=pytest.mark.slow)])
def test_a_control_in_a_region(terms):
    Posed("region", [], "fixed").check(CALLS[terms])


@pytest.mark.slow
@pytest.mark.parametrize("control", ["domain", "wall"])
@pytest.mark.parametrize("terms", QUICK)
def test_every_solver(control, terms):
    Posed(control, [], "robin").check(CALLS[terms], ["multiscale", "multigrid"])


@factors_for_sensors
@pytest.mark.parametrize("sensors", [["point"] * 5, SHAPES[:-1]], ids=["points", "shapes"])
@pytest.mark.parametrize(
    "terms",
    [
        "price",
        "all on the control",
        "sparsity and the state",
    ],
)
def test_sensors_of_unequal_noise(sensors, terms):
    Posed("region", sensors, "fixed").check(CALLS[terms], ["multigrid"])


@pytest.mark.slow
@factors_for_sensors
@pytest.mark.parametrize("sensors", [[], SHAPES[:-1]], ids=["field", "shapes"])
@pytest.mark.parametrize("terms", ["price", "sparsity", "sparsity and the state"])
def test_a_sealed_domain(sensors, terms):
    Posed("domain", sensors, "sealed").check(CALLS[terms], ["multigrid"])


def test_the_multiplier_of_a_total_is_the_change_of_the_cost():
    solver = lodocp.FineSolver(square_problem(gamma=1e-3))
    costs = [solver.solve(1.0, total=(None, limit)).cost for limit in (4.99, 5.01)]
    slope = (costs[1] - costs[0]) / 0.02
    assert solver.solve(1.0, total=(5, 5)).multipliers == {"total": pytest.approx(slope, rel=1e-6)}
    assert solver.solve(1.0, total=(None, 1e6)).multipliers == {"total": 0}


def test_a_total_that_the_balance_of_a_sealed_domain_forbids():
    solver = lodocp.FineSolver(square_problem(gamma=1e-3, dirichlet=False, source=-2.0))
    assert solver.solve(1.0, total=(2, 2)).budget()["control"] == pytest.approx(2)
    with pytest.raises(lodocp.InfeasibleError, match=r"has the total 1\. The nearest is 2"):
        solver.solve(1.0, total=(None, 1))


def test_without_a_target_the_price_alone_sets_the_control():
    solution = lodocp.solve(square_problem(gamma=0.5), None, price=-3.0, sparsity=1.0)
    np.testing.assert_allclose(solution.control.x.array, 4)
    assert solution.cost == pytest.approx(-4)


def test_what_only_actuators_or_sensors_take_is_refused_by_name():
    solver = lodocp.FineSolver(square_problem(3, 2))
    constraint = lodocp.solvers.request.LinearConstraint([1.0], 0, 1)
    calls = {"has no sensors": {"noise": 1}, "Only with actuators": {"gamma": 0}}
    for words, call in (calls | {"is distributed": {"constraints": [constraint]}}).items():
        with pytest.raises(ValueError, match=words):
            solver.solve(1.0, **call)
