"""The examples that end the docstrings of the main public names."""

import doctest

import pytest

import lodocp

NAMES = [
    lodocp.ControlProblem,
    lodocp.FineSolver,
    lodocp.MultiscaleSolver,
    lodocp.MultiscaleSolver.solve,
    lodocp.MultiscaleSolver.solve_many,
    lodocp.MultiscaleSolver.solve_state,
    lodocp.NestedMeshes,
    lodocp.Raster,
    lodocp.Solution,
    lodocp.best_solver,
    lodocp.solve,
]


@pytest.mark.parametrize("public", NAMES, ids=lambda public: public.__qualname__)
def test_the_example_prints_what_it_shows(public):
    example = doctest.DocTestParser().get_doctest(public.__doc__, {}, public.__name__, None, 0)
    result = doctest.DocTestRunner(verbose=False).run(example)
    assert result.attempted and not result.failed
