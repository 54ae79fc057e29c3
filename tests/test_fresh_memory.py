"""No answer depends on what fresh memory happens to hold."""

import numpy as np
import pytest
from cases import box, rough

import lodocp

KINDS = {
    "distributed": ({}, {}),
    "bounds": ({"observation": lambda x: x[0] > 0.3}, {"bounds": (0, 9)}),
    "wells": ({"wells": [(0.3, 0.4), (0.7, 0.6)]}, {}),
    "flow": ({"velocity": [40.0, 5.0]}, {}),
}


def filled_with_nan(allocate):
    def allocated(*arguments, **keywords):
        array = allocate(*arguments, **keywords)
        if array.dtype.kind in "fc" or array.dtype == np.uint8:
            array.fill(255 if array.dtype == np.uint8 else np.nan)
        return array

    return allocated


@pytest.mark.parametrize("steps", [0, 6])
@pytest.mark.parametrize("kind", KINDS)
def test_memory_that_is_full_of_nan_changes_no_digit(kind, steps, monkeypatch):
    data, call = KINDS[kind]
    domain = box("triangle", [24, 24])

    def states():
        problem = lodocp.ControlProblem(domain, rough, 1e-4, **data)
        if steps:
            season = lodocp.TransientProblem(problem, np.linspace(0, 0.1, steps + 1))
            return lodocp.MultiscaleSolver(season).solve(1.0, **call).states
        return (
            lodocp.MultiscaleSolver(problem).solve_many([1.0, 2.0, lambda x: x[0]], **call).states
        )

    expected = states()
    for name in ("empty", "empty_like"):
        monkeypatch.setattr(np, name, filled_with_nan(getattr(np, name)))
    np.testing.assert_array_equal(states(), expected)
