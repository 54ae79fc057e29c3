"""The command line for a problem in time."""

import numpy as np
import pytest
from cases import COMM, FIELD, box

import lodocp

BOX = "--coefficient field.txt --size 1 1 --coarse 5 3 --refinement 4"
POINTS = "--wells wells.csv --sensors sensors.csv"
TIMES = [0, 0.5, 1, 2]
READINGS = np.array([[0.1, 0.2], [0.3, 0.25], [0.2, 0.4]])


def write(path, text):
    if COMM.rank == 0:
        path.write_text(text)
    COMM.barrier()


@pytest.fixture
def files(shared_path):
    write(shared_path / "wells.csv", "name,x,y,upper\nA,0.3,0.4,8\nB,0.7,0.6,\n")
    write(shared_path / "sensors.csv", "name,x,y\nP,0.4,0.5\nQ,0.6,0.7\n")
    write(shared_path / "log.csv", "time (d),Q,P\n0,0,0\n0.5,0.2,0.1\n1,0.25,0.3\n2,0.4,0.2\n")
    return shared_path


@pytest.fixture(scope="module")
def expected():
    points = {"wells": [[0.3, 0.4], [0.7, 0.6]], "sensors": [[0.4, 0.5], [0.6, 0.7]]}
    problem = lodocp.ControlProblem(
        box("quadrilateral", [20, 12]), lodocp.Raster(FIELD), 1e-6, **points
    )
    season = lodocp.TransientProblem(problem, TIMES, storage=30.0, initial_state=0.1)
    return lodocp.FineSolver(season).solve(READINGS, bounds=(None, [8, np.inf]), ramp=12.0)


def rates_of(report):
    schedule = report["solutions"][0]["schedule"]
    assert schedule["time"] == TIMES[1:]
    return np.transpose([schedule["rate A"], schedule["rate B"]])


SOLVE = f"{POINTS} --gamma 1e-6 --storage 30 --initial-state 0.1 --ramp 12"


@pytest.mark.parametrize(
    ("times", "table"),
    [
        ("0 0.5 1 2", None),
        ("log.csv", "Logger 7\nTime;P;Q\n0;0;0\n0,5;0,1;0,2\n1;0,3;0,25\n2;0,2;0,4\n"),
        ("0 0.5 1 2", "P\tQ\tdays\n0.1\t0.2\t0.5\n0.3\t0.25\t1.0\n0.2\t0.4\t2.0\n"),
    ],
)
def test_readings_with_a_column_of_times(run, files, expected, times, table):
    if table:
        write(files / "log.csv", table)
    report = run(f"solve {BOX} {SOLVE} --times {times} --target log.csv")
    assert rates_of(report) == pytest.approx(expected.rates, rel=1e-3)


@pytest.mark.slow
def test_a_schedule_is_written_and_run_again_in_a_saved_space(run, files, expected):
    run(f"build {BOX} {POINTS} --output space.h5", told="not the columns")
    outputs = "--schedule plan.csv --output plan.xdmf --plot plan.png"
    run(f"solve --space space.h5 {SOLVE} --times log.csv --target log.csv {outputs}")
    assert {"plan.csv", "plan.xdmf", "plan.png"} <= {path.name for path in files.iterdir()}
    line = (
        f"state {BOX} {POINTS} --times log.csv --storage 30 --initial-state 0.1 --control plan.csv"
    )
    schedule = run(line, told="are skipped")["solutions"][0]["schedule"]
    assert schedule["reading Q"] == pytest.approx(expected.readings[:, 1], rel=1e-3)


def test_a_demand_and_a_tariff_in_time(run, files):
    write(files / "demand.csv", "hour,demand\n1,2\n2,3\n")
    write(files / "tariff.csv", "hour,A,B\n1,1,2\n2,3,2\n")
    terms = "--target none --gamma 0 --price tariff.csv --total demand.csv none --bounds 0 none"
    report = run(f"solve {BOX} --actuators A=point:0.3,0.4 B=point:0.7,0.6 --times 0:2:2 {terms}")
    assert report["time_steps"] == 2
    assert report["solutions"][0]["cost"] == pytest.approx(2 * 1 + 3 * 2)


def test_a_licence_for_the_season_and_the_budget(run, files):
    """A is cheaper, but may give only 3 of the 8 units. One more would save the difference."""
    terms = "--target none --gamma 0 --price A=1,B=3 --total 2 none --bounds 0 none --budget"
    wells = "--actuators A=point:0.3,0.4 B=point:0.7,0.6"
    report = run(f"solve {BOX} {wells} --times 0 1 4 {terms} --cumulative none A=1 3")
    (found,) = report["solutions"]
    assert found["cost"] == pytest.approx(3 * 1 + 5 * 3)
    assert found["multipliers"] == pytest.approx({"cumulative 0": 1 - 3})
    budget = found["budget"]
    assert list(budget) == ["A", "B", "storage", "left", "right", "bottom", "top"]
    assert [budget["A"], budget["B"], sum(budget.values())] == pytest.approx([3, 5, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "table", "words"),
    [
        ("--times 0:1", None, "--times takes START:END:STEPS"),
        ("--times 0 2 1", None, "times must rise"),
        ("--times 0:1:4", None, "has no row for the time 0.25"),
        ("--times 0:1:1 --storage -1", None, "storage is not positive"),
        ("--cumulative 0 A=1 1", None, "Add --times"),
        ("--times 0:1:1 --cumulative 0 C=1 1", None, "--cumulative names 'C'"),
        ("--times 0:1:1 --output plan.vtu", None, "must end in .xdmf or .npz"),
        ("--times 0:1:1 --schedule log.csv", None, "would replace an input"),
        ("--storage 2", None, "Add --times"),
        ("--times 0:2:2", "P,Q\n1,2\n3,4\n", "several sets of values and no times"),
        ("--times 0:2:2", "time,P,Q\n2,1,2\n1,3,4\n", "the time 1 follows 2"),
        ("--times log.csv", "time,P,Q\n#DIV/0!,0,0\n1,1,2\n2,3,4\n", "'#DIV/0!' is no number"),
        ("--times 0:2:2", "time,P,Q\n12:00,1,2\n13:00,3,4\n", "'12:00' is no number"),
    ],
)
def test_mistakes_are_named(run, files, options, table, words):
    if table:
        write(files / "log.csv", table)
    assert words in run(f"solve {BOX} {POINTS} --gamma 1e-6 --target log.csv {options}", status=2)
