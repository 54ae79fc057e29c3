"""`Forms.kkt` is the one place that states the optimality system."""

import math

import pytest
from cases import difference, square_problem

from lodocp import CoarseSolver, FineSolver, MultiscaleSolver
from lodocp.problem.forms import Forms

SOLVERS = {
    "direct": lambda problem: FineSolver(problem, "direct"),
    "multigrid": lambda problem: FineSolver(problem, rtol=1e-5),
    "multiscale": lambda problem: MultiscaleSolver(problem, rtol=1e-5),
    "galerkin": lambda problem: MultiscaleSolver(problem, coupled=False, rtol=math.inf),
    "coarse": CoarseSolver,
}


def scale_block(monkeypatch, row, column, factor):
    kkt = Forms.kkt

    def changed(self, shift):
        blocks = kkt(self, shift)
        weight, form = blocks[row][column]
        blocks[row][column] = factor * weight, form
        return blocks

    monkeypatch.setattr(Forms, "kkt", changed)


def state(name, gamma, target):
    return SOLVERS[name](square_problem(6, 4, gamma=gamma)).solve(target).state


@pytest.mark.parametrize("name", SOLVERS)
def test_four_times_the_control_block_is_a_quarter_of_gamma(name, monkeypatch):
    before = state(name, 1e-2, 1.0)
    expected = state(name, 1e-2 / 4, 1.0)
    scale_block(monkeypatch, 1, 0, 4.0)
    assert difference(state(name, 1e-2, 1.0), expected) < 1e-4
    assert difference(before, expected) > 0.3


@pytest.mark.parametrize("name", SOLVERS)
def test_four_times_the_observed_block_is_a_quarter_of_gamma_and_target(name, monkeypatch):
    expected = state(name, 1e-2 / 4, 1 / 4)
    scale_block(monkeypatch, 0, 1, 4.0)
    assert difference(state(name, 1e-2, 1.0), expected) < 1e-4


@pytest.mark.falls_back("needs the same matrix in both equations")
@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("row", [0, 1])
def test_four_times_either_stiffness_is_four_times_gamma(name, row, monkeypatch):
    expected = state(name, 4e-2, 1.0)
    scale_block(monkeypatch, row, row, 4.0)
    assert difference(state(name, 1e-2, 1.0), expected) < 1e-4
