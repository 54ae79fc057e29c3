"""Fluxes and budgets, against exact solutions and plain DOLFINx."""

import numpy as np
import pytest
import ufl
from actuator_cases import SOLVERS, Site
from cases import COMM, box, distorted, rough
from dolfinx import fem

import lodocp
from lodocp import ControlProblem, WallFlux, WallValue


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form)))


def assert_balanced(budget, share=1e-8):
    assert abs(sum(budget.values())) <= share * max(map(abs, budget.values()))


@pytest.mark.parametrize("kind", ["direct", "multigrid"])
def test_layers_in_series_pass_the_flux_of_their_harmonic_mean(kind):
    """In the good conductor, at 300 K, that flux is in the last digits of the state."""
    site = Site("triangle", 12, length=0.02)
    layers = {"zone 1": 4e6, "zone 3": 4e6, "zone 2": 0.04, "zone 4": 0.04}
    clamps = {"hot": WallValue("left"), "cold": WallValue("right")}
    problem = ControlProblem(site.tagged, layers, dirichlet=False, actuators=clamps)
    solution = SOLVERS[kind](problem).solve(None, bounds=([301, 300], [301, 300]))
    flow = 0.02 / (0.01 / 4e6 + 0.01 / 0.04)
    expected = {"hot": flow, "cold": -flow} | dict.fromkeys(["left", "right", "lid", "base"], 0)
    assert solution.budget() == pytest.approx(expected, rel=1e-7)
    assert_balanced(solution.budget())
    assert solution.flux("left") == pytest.approx(flow, rel=1e-7)
    assert solution.flux(lambda x: (x[0] > 0.0199) & (x[1] < 0.0101)) == pytest.approx(-flow / 2)


CONTROLS = {
    "domain": {},
    "region": {"control_region": "zone 1"},
    "wall": {"control_boundary": "base"},
    "wells": {"wells": [(0.3, 0.3), (0.6, 0.7)]},
    "sensors": {"sensors": [(0.3, 0.3), (0.6, 0.7)]},
    "face": {"observation": "lid"},
}


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize(
    "cell", ["quadrilateral", pytest.param("tetrahedron", marks=pytest.mark.slow)]
)
def test_every_entry_is_its_integral(control, cell):
    site = Site(cell, 8 if cell == "quadrilateral" else 4)
    given = {
        k: np.resize(x, (2, site.dimension)) if k in ("wells", "sensors") else x
        for k, x in CONTROLS[control].items()
    }
    data = {"robin": {"right": 3.0}, "flux": {"lid": lambda x: x[0], "right": 6.0}, "reaction": 0.5}
    problem = ControlProblem(
        site.tagged,
        rough,
        1e-2,
        dirichlet="left",
        boundary_values=2.0,
        source={"zone 4": 8.0},
        **data,
        **given,
    )
    solution = lodocp.FineSolver(problem).solve(3.0, bounds=(None, 4))
    y, budget = solution.state, solution.budget()
    expected = {"source": 2, "reaction": -integral(0.5 * y * site.dx), "lid": 0.5, "base": 0}
    expected["right"] = integral((6 - 3 * y) * site.ds(2))
    assert {name: budget[name] for name in expected} == pytest.approx(expected, abs=1e-9)
    put_in = integral(solution.applied * site.dx)
    assert budget.get("control", sum(solution.wells.values())) == pytest.approx(put_in)
    assert solution.flux("base") == pytest.approx(put_in * (control == "wall"))
    assert solution.flux(["left", "lid"]) == pytest.approx(budget["left"] + 0.5)
    assert_balanced(budget)
    rough_answer = lodocp.FineSolver(problem, rtol=0.01).solve(3.0, bounds=(None, 4))
    assert rough_answer.budget() == pytest.approx(
        budget, abs=0.01 * abs(budget["left"]) + 0.01 * abs(put_in)
    )
    assert_balanced(rough_answer.budget())


def test_the_wall_terms_of_forms_count_on_their_own_walls():
    site = Site("triangle", 8)
    y, z = ufl.TrialFunction(site.space), ufl.TestFunction(site.space)
    x = ufl.SpatialCoordinate(site.mesh)
    form = ufl.dot(ufl.grad(y), ufl.grad(z)) * site.dx + 2 * y * z * site.ds(2)
    actuators = {"lid": (1 + x[0]) * z * site.ds(3) + z * site.dx, "fan": WallFlux("base")}
    problem = ControlProblem(site.tagged, form, dirichlet=False, actuators=actuators)
    solution = lodocp.solve(problem, None, bounds=([2, 1], [2, 1]))
    walls = {"left": 0, "right": -6, "lid (wall)": 0, "base": 0}
    assert solution.budget() == pytest.approx({"lid": 5, "fan": 1} | walls)
    fluxes = [solution.flux(name) for name in ("left", "right", "lid", "base")]
    assert fluxes == pytest.approx([0, -6, 3, 1])


def test_fixed_nodes_inside_and_warped_walls():
    mesh = distorted("hexahedron", [4, 4, 4])
    mesh.geometry.x[:, 2] *= 1 + mesh.geometry.x[:, 0] * mesh.geometry.x[:, 1]
    space = fem.functionspace(mesh, ("Lagrange", 1))
    inside = fem.locate_dofs_geometrical(
        space, lambda x: (abs(x[:2] - 0.5) < 0.1).all(axis=0) & (abs(x[2] - 0.6) < 0.15)
    )
    problem = ControlProblem(mesh, 1.0, dirichlet=[fem.dirichletbc(1.0, inside, space)], robin=2.0)
    solution = lodocp.FineSolver(problem).solve(0.0)
    budget = solution.budget()
    assert list(budget) == ["control", "walls", "fixed nodes"]
    assert budget["walls"] == pytest.approx(-integral(2 * solution.state * ufl.ds(degree=3)))
    assert_balanced(budget)


def test_inactive_cells_and_a_closed_solver():
    field = lodocp.Raster(np.ones((6, 6)), active=np.arange(36).reshape(6, 6) % 7 != 0)
    problem = ControlProblem(box("quadrilateral", [6, 6]), field, 1e-3, source=1.0)
    budget = lodocp.solve(problem, 1.0).budget()
    assert budget["source"] == pytest.approx(30 / 36) and list(budget) == [
        "control",
        "source",
        "walls",
    ]
    assert_balanced(budget)
    assert str(budget).splitlines()[1] == "source   +0.833333"


@pytest.mark.parametrize("bounds", [None, (-50, 50)])
def test_an_iterative_control_balances_a_sealed_domain_exactly(bounds):
    problem = ControlProblem(Site("triangle", 16).tagged, rough, 1e-5, dirichlet=False, source=1e-3)
    solution = lodocp.FineSolver(problem, rtol=0.01).solve(
        lambda x: np.sin(9 * x[0]), bounds=bounds
    )
    assert solution.budget()["control"] == pytest.approx(-1e-3, rel=1e-6)
