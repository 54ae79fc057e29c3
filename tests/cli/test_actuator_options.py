"""Actuators, prices, limits and budgets on the command line give the library's answers."""

from pathlib import Path

import numpy as np
import pytest
from cases import COMM, FIELD, ROOT
from scipy.optimize import LinearConstraint

import lodocp
from lodocp import Screen, WallFlux, WallValue

GRID = "--coefficient field.txt --size 2 1 --refinement 1"
WELLS = "name,x,top,bottom,price,lower,upper\nW1,0.55,0.9,0.3,2,0,30\nW2,1.45,0.5,0.5,1,0,\n"
SENSORS = "name,x,y,reading,noise\na,0.4,0.5,1,0.1\nb,1,0.5,2,1\nc,1.6,0.5,0.5,0.05\n"
SCREENS = {"W1": Screen((0.55, 0.9), (0.55, 0.3)), "W2": (1.45, 0.5)}


@pytest.fixture
def tables(run):
    if COMM.rank == 0:
        Path("wells.csv").write_text(WELLS)
        Path("sensors.csv").write_text(SENSORS)
    COMM.barrier()


def problem_with(**data):
    field = lodocp.Raster(FIELD, [(0, 2), (0, 1)])
    return lodocp.ControlProblem(lodocp.mesh_of(field), field, 0, **data)


def test_tables_with_screens_prices_and_noise_also_in_a_saved_space(run, tables):
    problem = problem_with(actuators=SCREENS, sensors=[(0.4, 0.5), (1, 0.5), (1.6, 0.5)])
    call = {
        "noise": [0.1, 1, 0.05],
        "price": [2, 1],
        "bounds": (0, [30, np.inf]),
        "total": (None, 20),
    }
    expected = lodocp.solve(problem, [1, 2, 0.5], **call)
    files = "--wells wells.csv --sensors sensors.csv"
    run(f"build {GRID} {files} --gamma 0 --output space.h5", told="keeps only the places")
    for source in (f"{GRID} --gamma 0", "--space space.h5"):
        (found,) = run(f"solve {source} {files} --total none 20")["solutions"]
        assert found["wells"] == pytest.approx(expected.wells)
        assert found["multipliers"] == pytest.approx(expected.multipliers)
    assert expected.multipliers["total"] < 0
    if COMM.rank == 0:
        Path("wells.csv").write_text(WELLS.replace("0.3", "0.2"))
    COMM.barrier()
    assert "lists other wells" in run(f"solve --space space.h5 {files}", status=2)


def test_shapes_constraints_and_the_budget(run, tables):
    shapes = {
        "zone": lambda x: (abs(x[0] - 1) <= 0.2) & (x[1] <= 0.5),
        "fan": WallFlux(lambda x: x[1] > 0.999),
        "clamp": WallValue(lambda x: x[0] > 1.999),
    }
    problem = problem_with(
        actuators=SCREENS | shapes,
        dirichlet=lambda x: x[0] < 1e-9,
        sensors={"lid": shapes["fan"], "p": (1, 0.5)},
    )
    expected = lodocp.solve(
        problem,
        {"lid": 2, "p": 1},
        gamma=1e-5,
        price=[2, 1, 0, 0, 0],
        sparsity={"fan": 1e-4},
        bounds=([0, 0, None, None, None], [30, None, None, None, None]),
        constraints=[LinearConstraint([0, 0, 1, 2, 0], ub=3)],
        noise={"lid": 0.5, "p": 1},
    )
    (found,) = run(
        f"solve {GRID} --gamma 1e-5 --dirichlet left --wells wells.csv --actuators fan=flux:top "
        "zone=region:0.8:1.2,0:0.5 clamp=value:right --sensors lid=flux:top p=point:1,0.5 "
        "--target lid=2,p=1 --noise lid=0.5,p=1 --sparsity fan=1e-4 --budget "
        "--constraint none zone=1,fan=2 3 --output u.xdmf --plot u.png"
    )["solutions"]
    assert found["wells"] == pytest.approx(expected.actuators)
    assert found["multipliers"] == pytest.approx(
        {"constraint 0": expected.multipliers["constraints"][0][0]}
    )
    budget = expected.budget()
    budget |= {"left": budget.pop("walls"), "right": 0, "bottom": 0, "top": 0}
    assert found["budget"] == pytest.approx(budget, abs=1e-9)


def test_values_by_name_on_a_mesh_and_an_observed_side(run):
    part = lodocp.read_mesh(ROOT / "demos" / "bracket.msh")
    material = next(name for name, (dimension, _) in part.names.items() if dimension == 2)
    problem = lodocp.ControlProblem(part, 1.0, 1e-3, source={material: 2})
    expected = lodocp.solve(problem, None, price={material: -1e-3})
    line = f"--mesh {ROOT / 'demos' / 'bracket.msh'} --refinement 1 --coefficient 1 --gamma 1e-3"
    (found,) = run(f"solve {line} --source {material}=2 --target none --price {material}=-1e-3")[
        "solutions"
    ]
    assert found["cost"] == pytest.approx(expected.cost) and found["misfit"] is None
    (found,) = run(f"solve {GRID} --dirichlet left --observation right --target 1 --gamma 1e3")[
        "solutions"
    ]
    assert found["cost"] == pytest.approx(0.5, rel=1e-3)  # Half the length of that side.


@pytest.mark.parametrize(
    ("options", "status", "words"),
    [
        ("--actuators heater", 2, "'heater', which is no shape"),
        ("--actuators a=point:1", 2, "takes 2 numbers"),
        ("--actuators a=point:1,0.5 a=point:1,0.4", 2, "'a' twice"),
        ("--wells wells.csv --actuators W1=point:1,0.5", 2, "both have the name 'W1'"),
        ("--wells wells.csv --price 1", 2, "both give the prices"),
        ("--wells wells.csv --constraint 0 W3=1 1", 2, "Use one of: W1, W2"),
        ("--wells wells.csv --total many 1", 2, "a number or none"),
        ("--constraint 0 a=1 1", 2, "needs --wells or --actuators"),
        ("--gamma 0", 2, "Only with actuators"),
        ("--actuators a=point:1,0.5 --gamma 0 --price 1", 2, "unbounded"),
        ("--actuators a=point:1,0.5 --bounds 9 10 --state-bounds none 0", 1, "least relaxation"),
    ],
)
def test_mistakes(run, tables, options, status, words):
    assert words in run(f"solve {GRID} --target none {options}", status)


@pytest.mark.parametrize("times", [None, [0, 0.01, 0.02]])
def test_the_mesh_error_is_the_library_s(run, times):
    problem = problem_with(actuators={"well 0": (0.55, 0.5)})
    stated = lodocp.TransientProblem(problem, times) if times else problem
    expected = lodocp.solve(stated, 1.0).mesh_error()
    if COMM.rank == 0:
        Path("well.csv").write_text("x,y\n0.55,0.5\n")
    COMM.barrier()
    options = f"{GRID} --gamma 0 --wells well.csv" + " --times 0:0.02:2" * bool(times)
    (found,) = run(f"solve {options} --target 1 --mesh-error")["solutions"]
    assert found["mesh_error"] == pytest.approx(expected._asdict(), rel=0.05)
    assert expected.state > 1e-3


def test_the_mesh_error_of_a_saved_space_is_refused_before_the_solve(run):
    assert "in the place of --space" in run("solve --space a.h5 --target 1 --mesh-error", status=2)
