"""Agreement with an independent implementation of the paper."""

import pytest
from cases import REFERENCE, TARGETS, case_name, norm, poor_paper_space, reference_problem

import lodocp

SMALL = REFERENCE["small"]


@pytest.fixture(scope="module", params=SMALL, ids=case_name)
def small(request):
    case = request.param
    problem = reference_problem(case)
    return case, problem, lodocp.FineSolver(problem).solve(TARGETS[case["target"]])


def assert_matches(solver, case, fine, expected):
    solution = solver.solve(TARGETS[case["target"]])
    error = solution.relative_error(fine)
    assert error.energy == pytest.approx(expected["energy"], rel=1e-6)
    assert error.l2 == pytest.approx(expected["l2"], rel=1e-6)
    assert solution.cost == pytest.approx(expected["cost"], rel=1e-9)
    # The same L2 error again, from the fields that a user reads.
    (y, u), (fine_y, fine_u) = ((s.state, s.control) for s in (solution, fine))
    misfit = norm(y - fine_y) ** 2 + case["gamma"] * norm(u - fine_u) ** 2
    assert (case["gamma"] * misfit) ** 0.5 / case["fine"]["l2"] == pytest.approx(
        expected["l2"], rel=1e-6
    )


def test_fine(small):
    case, _, fine = small
    assert fine.norm().energy == pytest.approx(case["fine"]["energy"], rel=1e-8)
    assert fine.norm().l2 == pytest.approx(case["fine"]["l2"], rel=1e-8)
    assert fine.cost == pytest.approx(case["fine"]["cost"], rel=1e-10)


def test_coarse(small):
    case, problem, fine = small
    assert_matches(lodocp.CoarseSolver(problem), case, fine, case["coarse_fem"])


@pytest.mark.parametrize("coupled", [True, False])
@poor_paper_space
def test_ideal(small, coupled):
    case, problem, fine = small
    solver = lodocp.MultiscaleSolver(problem, "ideal", coupled=coupled)
    assert_matches(solver, case, fine, case["ideal" if coupled else "ideal_decoupled"])


@pytest.mark.slow
@poor_paper_space
def test_paper_iterates_and_spectrum(small):
    case, problem, fine = small
    for steps, expected in case.get("schwarz", {}).items():
        solver = lodocp.MultiscaleSolver(problem, "schwarz", steps=int(steps), layers=None)
        assert_matches(solver, case, fine, expected)
    smallest, largest = lodocp.schwarz_spectrum(problem)
    assert 0 < smallest < largest
    if "spectrum" in case:
        assert [smallest, largest] == pytest.approx(case["spectrum"], rel=0.02)


@pytest.mark.parametrize(
    "case",
    [
        *SMALL,
        *REFERENCE["spe10"][::2],
        *(pytest.param(case, marks=pytest.mark.serial) for case in REFERENCE["harder"]),
    ],
    ids=case_name,
)
@pytest.mark.slow
@poor_paper_space
def test_localized_space_is_nearly_ideal_and_knows_its_error(case):
    problem, target = reference_problem(case), TARGETS[case["target"]]
    solution = lodocp.MultiscaleSolver(problem, space="paper").solve(target)
    error = solution.relative_error(lodocp.FineSolver(problem).solve(target))
    assert error.energy <= 1.1 * case["ideal"]["energy"]
    assert error.l2 <= 1.25 * case["ideal"]["l2"]
    assert 0.5 < solution.error_estimate / error.energy < 2
