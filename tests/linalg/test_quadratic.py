"""The solver of small convex programs, against HiGHS, against BVLS, and by its own multipliers."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

from lodocp.linalg.quadratic.program import Outcome, Program
from lodocp.linalg.quadratic.solver import solve

pytestmark = pytest.mark.serial
seeds = st.integers(0, 2**31)


def drawn(seed, curved=True):
    """Small integers make ties, repeated rows, equations and degenerate vertices common."""
    random = np.random.RandomState(seed)
    n, m = random.randint(1, 9), random.randint(0, 14)
    k = random.randint(0, 2 * n) if curved else 0
    whole = lambda *shape: 1.0 * random.randint(-2, 3, shape)  # noqa: E731
    draw = whole if random.rand() < 0.6 else lambda *shape: random.normal(size=shape)
    inside = draw(n)
    rows = draw(m, n)
    rows = np.vstack([rows, -rows[: random.randint(3)], rows[: random.randint(2)]])
    slacks = abs(draw(len(rows))) * (random.rand(len(rows)) < 0.6) - (random.rand() < 0.2)
    lower = np.where(random.rand(n) < 0.7, inside - abs(draw(n)), -np.inf)
    upper = np.where(random.rand(n) < 0.7, inside + abs(draw(n)), np.inf)
    return Program(draw(k, n), 3 * draw(k), draw(n), lower, upper, rows, rows @ inside + slacks)


def in_other_units(program, seed):
    random = np.random.RandomState(seed)
    units = 10 ** random.uniform(-9, 9, len(program.price))
    return units, program.scaled(units, 10 ** random.uniform(-9, 9, len(program.limits)))


def by_highs(program, price):
    bounds = np.column_stack([program.lower, program.upper])
    return scipy.optimize.linprog(price, program.rows, program.limits, bounds=bounds)


def check(seed, curved):
    program = drawn(seed, curved)
    units, scaled = in_other_units(program, seed)
    found = solve(scaled)
    if by_highs(program, 0 * program.price).status == 2:
        assert found.outcome is Outcome.INFEASIBLE
        return
    x = found.x * units
    assert program.excess(x).max(initial=0) < 1e-7 * (1 + abs(x).max())
    assert (scaled.clip(found.x) == found.x).all()
    if found.outcome is Outcome.UNBOUNDED:
        ray = found.ray * units / abs(found.ray * units).max()
        assert program.price @ ray < 0 and abs(program.matrix @ ray).max(initial=0) < 1e-8
        assert (program.rows @ ray).max(initial=0) < 1e-8
        return
    # A convex cost is least where its tangent is.
    assert found.outcome is Outcome.OPTIMAL
    gradient = program.price + (program.matrix @ x - program.data) @ program.matrix
    gradient[abs(gradient) < 1e-8] = 0
    near = Program(**vars(program) | {"lower": program.clip(x - 1), "upper": program.clip(x + 1)})
    assert gradient @ x <= by_highs(near, gradient).fun + 1e-6 * (1 + abs(x).max())


@settings(max_examples=60)
@given(seed=seeds, curved=st.booleans())
def test_drawn_programs_in_any_units(seed, curved):
    check(seed, curved)


@given(seed=seeds)
def test_multipliers_balance_the_gradient(seed):
    program = drawn(seed)
    found = solve(program)
    if found.outcome is Outcome.OPTIMAL:
        gradient = program.price + (program.matrix @ found.x - program.data) @ program.matrix
        forces = found.bound_multipliers + found.multipliers @ program.rows
        np.testing.assert_allclose(gradient, -forces, atol=1e-8)
        assert found.multipliers.min(initial=0) > -1e-8


@given(seed=seeds)
def test_singular_values_that_the_normal_equations_lose(seed):
    """The optimum is made first: the residual is one that only the active bounds can balance."""
    random = np.random.RandomState(seed)
    matrix = random.normal(size=(12, 6))
    matrix[0] = 1e9
    x = np.array([1, -1, *random.uniform(-0.5, 0.5, 4)])
    forces = np.array([1.0, -1, 0, 0, 0, 0])
    data = matrix @ x + np.linalg.lstsq(matrix.T, forces, rcond=1e-15)[0]
    ones = np.ones(6)
    found = solve(Program(matrix, data, 0 * ones, -ones, ones, np.zeros((0, 6)), np.zeros(0)))
    np.testing.assert_allclose(found.x, x, atol=1e-5)
    np.testing.assert_allclose(found.bound_multipliers, forces, atol=1e-4)


def test_the_least_relaxation_of_two_limits_that_cross():
    rows, none = np.array([[1.0], [-1.0]]), np.zeros(0)
    bounds = np.array([[-np.inf], [np.inf]])
    program = Program(np.zeros((0, 1)), none, np.zeros(1), *bounds, rows, np.array([1.0, -4.0]))
    assert solve(program).outcome is Outcome.INFEASIBLE
    assert solve(program.relaxed(np.array([1.0, 2.0]))).x == pytest.approx([2, 1])
