"""A control that is one number times a given load needs only its `Columns`."""

import numpy as np
import pytest
import ufl
from cases import COMM, square_problem
from dolfinx import fem

from lodocp import FineSolver, MultiscaleSolver
from lodocp.data.columns import Columns
from lodocp.problem import statement


def integral(field):
    return COMM.allreduce(fem.assemble_scalar(fem.form(field * ufl.dx)))


@pytest.mark.parametrize("kind", [FineSolver, MultiscaleSolver])
def test_the_optimal_amount_of_a_load_is_a_quotient_of_integrals(kind, monkeypatch):
    def one_load(name, given, setting):
        hierarchy, fixed = setting.hierarchy, setting.fixed
        x = ufl.SpatialCoordinate(hierarchy.fine_mesh)
        form = fem.form((x[0] - 0.2) * ufl.TestFunction(hierarchy.space) * ufl.dx)
        return Columns(name, fem.assemble_vector(form).array[:, None], hierarchy, fixed)

    response = FineSolver(square_problem()).solve_state(lambda x: x[0] - 0.2)
    gamma = integral(response**2)
    expected = integral(response) / (2 * gamma)

    monkeypatch.setattr(statement, "columns_of", one_load)
    solver = kind(square_problem(gamma=gamma, wells=np.zeros((1, 2))))
    assert solver.solve(1.0).rates == pytest.approx([expected], rel=1e-6)
    assert solver.solve(1.0, bounds=(0, expected / 3)).rates == pytest.approx([expected / 3])
    assert solver.solve(1.0, misfit=0.9).misfit == pytest.approx(0.9, rel=0.02)
