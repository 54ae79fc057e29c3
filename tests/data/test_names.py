"""Dicts by material or wall give what the same data give as fields."""

import numpy as np
import pytest
import ufl
from actuator_cases import Case, Dense, Site
from cases import difference, gathered, rough

import lodocp
from lodocp import ControlProblem, FineSolver, Raster


def quarters(*values):
    """A Raster with one value in each of the zones 1 to 4, and none where that is NaN."""
    values = np.reshape(np.array(values, dtype=float), (2, 2))
    return Raster(np.nan_to_num(values), active=~np.isnan(values))


@pytest.fixture(scope="module", params=["given", "nested"])
def meshes(request):
    if request.param == "given":
        return Site("triangle", 8).tagged
    return lodocp.NestedMeshes(Site("quadrilateral", 4).tagged, 2)


def assert_same(first, second):
    assert difference(first.state, second.state) < 1e-6 and first.cost == pytest.approx(second.cost)


def test_a_source_a_target_and_a_price_by_material(meshes):
    named = FineSolver(
        ControlProblem(meshes, rough, 1e-3, source={"zone 2": 5, 3: quarters(7, 7, -1, 7)})
    )
    plain = FineSolver(ControlProblem(meshes, rough, 1e-3, source=quarters(0, 5, -1, 0)))
    target = {"zone 1": 1, "zone 2": lambda x: 2 + 0 * x[0], 3: 0, 4: 0.5}
    first = named.solve(target, price={"zone 1": 1e-2})
    assert_same(first, plain.solve(quarters(1, 2, 0, 0.5), price=quarters(1e-2, 0, 0, 0)))
    with pytest.raises(ValueError, match=r"target has no value for the material at.*observation="):
        named.solve({"zone 1": 1})
    with pytest.raises(ValueError, match="no group of cells of that name"):
        named.solve({"lid": 1})


def test_bounds_by_material_and_masked_rasters_hold_only_there(meshes):
    solver, none = FineSolver(ControlProblem(meshes, rough, 1e-3)), np.nan
    by_name = solver.solve(1.0, bounds={"zone 1": (None, 2)}, state_bounds=(None, {4: 0.2}))
    masked = solver.solve(
        1.0,
        bounds=(None, quarters(2, none, none, none)),
        state_bounds=(None, quarters(none, none, none, 0.2)),
    )
    assert_same(by_name, masked)
    points, state = gathered(by_name.state)
    control = gathered(by_name.control)[1]
    assert state[(points[:, :2] > 0.499).all(axis=1)].max() == pytest.approx(0.2, rel=1e-4)
    assert control[(points < 0.501).all(axis=1)].max() == pytest.approx(2)
    assert control.max() > 10 and state.max() > 0.205


def test_boundary_values_and_bounds_by_wall(meshes):
    values = {"left": 3.0, 2: lambda x: x[1]}
    walls = {"dirichlet": ["left", "right"], "control_boundary": ["lid", "base"]}
    named = FineSolver(ControlProblem(meshes, rough, 1e-3, boundary_values=values, **walls))
    field = lambda x: np.where(x[0] < 0.5, 3, x[1])  # noqa: E731
    plain = FineSolver(ControlProblem(meshes, rough, 1e-3, boundary_values=field, **walls))
    on_lid = lambda x: np.where(x[1] > 0.5, 0.5, np.inf)  # noqa: E731
    assert_same(
        named.solve(4.0, bounds=(None, {"lid": 0.5})), plain.solve(4.0, bounds=(None, on_lid))
    )
    capped = named.solve(4.0, state_bounds={"base": (None, 3.0)})
    assert capped.at([[0.5, 0.0]]).state[0] < 3.0001 < capped.at([[0.5, 1.0]]).state[0]
    with pytest.raises(ValueError, match="names 'lid', which is not in the Dirichlet part"):
        ControlProblem(meshes, 1.0, dirichlet="left", boundary_values={"lid": 1})
    with pytest.warns(UserWarning, match=r"leaves out some of the boundary.*dirichlet=\['left'\]"):
        ControlProblem(meshes, 1.0, boundary_values={"left": 1})


@pytest.mark.parametrize("kind", [FineSolver, lodocp.MultiscaleSolver])
def test_the_observation_of_a_face(kind, shared_path):
    case = Case(5, ["triangle"], ["point"], [], "fixed")
    case.values, case.length, case.origin, case.flow = (
        1 + 9 * case.random.rand(12, 12),
        1.0,
        0.0,
        1.0,
    )
    dense, site = Dense(case), case.site()
    own = dense.site
    face = dense.matrix(ufl.TrialFunction(own.space) * ufl.TestFunction(own.space) * own.ds(3))
    states = dense.solve(dense.mass, 0 * dense.mass)
    hessian = states.T @ face @ states + 1e-3 * dense.mass
    control = np.linalg.solve(hessian, states.T @ face @ (case.level + 1 - dense.offset))

    solver = kind(case.problem(site, observation="lid"))
    if kind is lodocp.MultiscaleSolver:
        solver.save(shared_path / "face.h5")
        solver = kind.load(shared_path / "face.h5")
    solution = solver.solve({"lid": case.level + 1}, gamma=1e-3)
    assert dense.norm(site.on_grid(solution.control) - control) < 0.01 * dense.norm(control)
