"""The `lodocp` command."""

import os
from pathlib import Path

import meshio
import numpy as np
import pytest
import tifffile
from cases import COMM, FIELD, ROOT, box, data_file, launch
from hypothesis import given, settings
from hypothesis import strategies as st
from plain import holed, holed_arrays

import lodocp
from lodocp.cli import main
from lodocp.cli.fitting import fit_box
from lodocp.io.points.places import read_points


def test_inspect_a_field(run):
    report = run("inspect field.txt --block 0:5 2: --transpose")
    part = FIELD[2:, :5]
    assert (report["shape"], report["min"]) == ([5, 10], part.min())
    assert report["contrast"] == part.max() / part.min()


def test_solve_gives_the_library_s_answer(run, shared_path):
    report = run(
        "solve --coefficient field.txt --flip y --size 2 1 --coarse 5 3 --gamma 1e-3 --rtol 1e-8 "
        "--dirichlet left=1 right=0 --source -1e-1 --observation 1:2,0:1 "
        "--control-region 0:1.5,0:1 --bounds none 5 --target 2 field.txt "
        "--output u.npz --plot u.png"
    )
    problem = lodocp.ControlProblem(
        lodocp.NestedMeshes(box("quadrilateral", [5, 3], [2.0, 1.0]), report["refinement"]),
        lodocp.Raster(FIELD[::-1]),
        1e-3,
        dirichlet=lambda x: abs(x[0] - 1) > 0.999,
        boundary_values=lambda x: 1 - x[0] / 2,
        source=-0.1,
        observation=lambda x: x[0] > 1,
        control_region=lambda x: x[0] < 1.5,
    )
    expected = lodocp.FineSolver(problem).solve_many([2, lodocp.Raster(FIELD)], bounds=(None, 5))
    assert [entry["cost"] for entry in report["solutions"]] == pytest.approx(expected.costs)
    assert max(entry["error_estimate"] for entry in report["solutions"]) < 2e-8
    assert np.load("u_1.npz")["cost"] == report["solutions"][1]["cost"]
    assert (shared_path / "u_0.png").read_bytes().startswith(b"\x89PNG")


def write_deck(path, active, thickness):
    """Write a deck of random permeabilities on cells of 2 by 3, and return it as a field."""
    values = np.random.RandomState(0).randint(1, 99, active.shape)
    arrays = {"DIMENS": active.shape[::-1], "DZV": thickness, "PERMX": values, "ACTNUM": active}
    arrays |= {"DXV": [2] * active.shape[2], "DYV": [3] * active.shape[1]}
    if COMM.rank == 0:
        lines = (f"{key}\n{' '.join(map(str, np.ravel(x)))} /\n" for key, x in arrays.items())
        path.write_text("".join(lines))
    COMM.barrier()
    return lodocp.Raster(values, active=active > 0, spacing=[2, 3, thickness])


@pytest.mark.parametrize("refinement", [1, 2])
def test_a_deck_is_solved_on_its_own_cells(run, shared_path, refinement):
    active = np.ones((3, 6, 8), int)
    active[:, 2:4, 3:5] = 0
    field = write_deck(shared_path / "case.grdecl", active, [1, 4, 2])
    report = run(
        f"solve --coefficient case.grdecl --refinement {refinement} --gamma 1e-2 --rtol 1e-8 "
        "--dirichlet left --flux 0.5 --target 1 --output u.xdmf"
    )

    def sides(x):
        return (abs(x.T - [8, 9, 3.5]) > np.array([8, 9, 3.5]) - 1e-6).any(axis=1)

    domain = lodocp.mesh_of(field, refinement)
    walls = {"dirichlet": lambda x: x[0] < 1e-6, "flux": lambda x: 0.5 * sides(x)}
    expected = lodocp.FineSolver(lodocp.ControlProblem(domain, field, 1e-2, **walls)).solve(1.0)
    assert report["solutions"][0]["cost"] == pytest.approx(expected.cost, rel=1e-6)


def test_a_mesh_file_is_refined_aloud_or_used_as_it_is(run, shared_path):
    points, cells = holed_arrays("triangle", 10)
    if COMM.rank == 0:
        meshio.write(
            shared_path / "plate.vtu",
            meshio.Mesh(np.pad(points, [(0, 0), (0, 1)]), {"triangle": cells}),
        )
    COMM.barrier()
    line = "solve --mesh plate.vtu --coefficient 2 --gamma 1e-4 --target 1 --rtol 1e-8"
    assert run(line, told="--refinement 1")["refinement"] == 4
    expected = lodocp.FineSolver(lodocp.ControlProblem(holed("triangle", 10), 2, 1e-4)).solve(1.0)
    assert run(f"{line} --refinement 1")["solutions"][0]["cost"] == pytest.approx(expected.cost)
    run("build --mesh plate.vtu --coefficient 2 --gamma 1e-4 --refinement 1 --output space.h5")
    report = run("solve --space space.h5 --target 1 --rtol 1e-8 --plot u.png")
    assert report["solutions"][0]["cost"] == pytest.approx(expected.cost)


def test_build_then_solve(run):
    options = "--coefficient field.txt --coarse 5 3 --decoupled"
    run(f"build {options} --output space.h5")
    stored = run("inspect space.h5")
    assert (stored["basis_functions"], stored["space"], stored["version"]) == (15, "moments", 5)
    saved, new = (
        run(f"solve {source} --gamma 0.01 --target 1") for source in ("--space space.h5", options)
    )
    # The two starts were compressed for different gammas.
    assert saved["solutions"][0]["cost"] == pytest.approx(new["solutions"][0]["cost"], rel=1e-6)


@pytest.mark.slow
def test_the_space_is_chosen_and_reported(run):
    options = "--coefficient field.txt --coarse 5 3 --output space.h5"
    keys = ("space", "degree", "rtol", "basis_functions")
    for choice, expected in {
        "": ("moments", 0, 0.01, 15),
        "--degree 2 --rtol 1e-5": ("moments", 2, 1e-5, 90),
        "--space-kind paper": ("paper", None, None, 8),
    }.items():
        report = run(
            f"build {options} {choice}", told="estimated energy error" * ("paper" in choice)
        )
        assert tuple(report[key] for key in keys) == expected
    plain = run("solve --coefficient field.txt --coarse 5 3 --target 1 --rtol inf")
    assert plain["solutions"][0]["iterations"] == 0


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("inspect absent.txt", "absent.txt"),
        ("solve --coefficient 1 --target 1 --space-kind paper --degree 1", "has no degree"),
        ("build --coefficient 1 --output s.h5 --rtol 2", "--rtol must be"),
        ("solve --target 1", "--coefficient is needed"),
        ("solve --coefficient 1 --target 1 --gamma 0", "--gamma must be"),
        ("solve --coefficient -1 --target 1", "not positive definite"),
        ("solve --coefficient 1 --target nan", "not finite"),
        ("solve --coefficient 1 --target 1 --coarse 0", "--coarse must be"),
        ("solve --coefficient 1 --target 1 --refinement x", "invalid int"),
        ("solve --coefficient 1 --target 1 --bounds 1 0", "admit no control"),
        ("solve --coefficient 1 --target 1 --dirichlet west", "not a tag"),
        ("solve --coefficient 1 --target 1 --layer 2", "needs a --coefficient that is a file"),
        ("solve --coefficient field.txt --target 1 --size 1 2 3", "each of 2 axes"),
        ("solve --coefficient absent.txt --target 1 --output no/u.xdmf", "Cannot write"),
        ("solve --space field.txt --target 1", "not a saved space"),
        ("solve --space s.h5 --target 1 --refinement 4", "cannot change"),
        ("build --coefficient field.txt --output field.txt", "would replace an input"),
    ],
)
def test_a_mistake_is_one_line(run, line, message):
    error = run(line, status=2)
    assert message in error
    assert error.count("\n") == 1


@pytest.mark.serial
@pytest.mark.slow
def test_a_mistake_under_mpirun():
    done = launch("-m", "lodocp", "inspect", "absent.txt", ranks=2, check=False)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


def test_public_meshes(run):
    flag, cube = data_file("meshes/elasticFlag.msh"), data_file("meshes/L-shape-3D.msh")
    assert run(f"inspect {flag}")["cell_tags"] == [1, 2]
    assert "--subdivide" in run(f"solve --coefficient 1 --mesh {cube} --target 1", status=2)
    whole, cut = (lodocp.read_mesh(flag, COMM, subdivide=n) for n in (1, 2))
    for tags, factor in (("cell_tags", 4), ("facet_tags", 2)):
        counts = [
            COMM.allreduce(int((t.indices < m.mesh.topology.index_map(t.dim).size_local).sum()))
            for m in (whole, cut)
            for t in [getattr(m, tags)]
        ]
        assert counts[1] == factor * counts[0]


@pytest.mark.serial
@settings(max_examples=200)
@given(st.lists(st.integers(2, 600), min_size=1, max_size=3))
def test_chosen_meshes_resolve_the_field(pixels):
    cells, refinement = fit_box([float(n) for n in pixels], pixels, None, None)
    assert min(*cells, refinement) >= 2
    assert (np.array(cells) * refinement >= pixels).all()


def write(name, text):
    if COMM.rank == 0:
        Path(name).write_text(text)
    COMM.barrier()


def on_the_field(report, gamma, **data):
    meshes = lodocp.NestedMeshes(box("quadrilateral", [5, 3], [2.0, 1.0]), report["refinement"])
    return lodocp.FineSolver(lodocp.ControlProblem(meshes, lodocp.Raster(FIELD), gamma, **data))


BOX = "--coefficient field.txt --size 2 1 --coarse 5 3 "


def test_wells_and_sensors_from_files(run):
    write(
        "wells.csv", "Five wells\n\nName;X (m);Y (m);Lower;Upper\nI1;0,5;0,5;0;2,5\nP1;1,7;0,2;;0\n"
    )
    write("sensors.csv", "x,y,reading\n0.3,0.3,1\n1.0,0.9,0.5\n1.9,0.1,-1\n")
    write("sets.csv", "a,b,c\n0,0,1\n1,0.5,-1\n")
    line = (
        BOX + "--gamma 1e-4 --dirichlet none --reaction 0.5 --sensors sensors.csv --wells wells.csv"
    )
    report = run("solve --plot wells.png " + line)
    wells, sensors = [[0.5, 0.5], [1.7, 0.2]], [[0.3, 0.3], [1, 0.9], [1.9, 0.1]]
    fine = on_the_field(report, 1e-4, dirichlet=False, reaction=0.5, wells=wells, sensors=sensors)
    expected = fine.solve([1, 0.5, -1], bounds=([0, -np.inf], [2.5, 0]))
    assert report["solutions"][0]["rates"] == pytest.approx(expected.rates)
    assert report["solutions"][0]["readings"] == pytest.approx(expected.readings)
    run("build --output space.h5 " + line, told="A space keeps only the places")
    report = run("solve --space space.h5 --target sets.csv", told="are taken in order")
    costs = [entry["cost"] for entry in report["solutions"]]
    assert costs == pytest.approx(fine.solve_many(np.array([[0, 0, 1], [1, 0.5, -1]])).costs)
    assert "there are 3 sensors" in run("solve --space space.h5 --target field.txt", 2)


def test_walls_boundary_control_and_state_bounds(run):
    report = run(
        "solve --gamma 1e-5 --dirichlet right --robin top=3 --flux 2 --control-boundary left "
        "--desired-control 1 --state-bounds none 1.2 --target 1 --rtol 1e-4 " + BOX
    )
    data = {"dirichlet": lambda x: x[0] > 1.999, "control_boundary": lambda x: x[0] < 1e-9}
    fine = on_the_field(report, 1e-5, robin=lambda x: 3 * (x[1] > 0.99999), flux=2, **data)
    expected = fine.solve(1.0, desired_control=1, state_bounds=(None, 1.2))
    assert report["solutions"][0]["cost"] == pytest.approx(expected.cost, rel=1e-3)
    assert "on the Dirichlet boundary" in run("solve --target 1 --flux top=1 " + BOX, 2)


def test_a_deck_with_inactive_cells_goes_to_a_picture(run):
    rows, columns = np.mgrid[:12, :12] - 5.5
    active = np.array([np.hypot(columns, 1.2 * rows) < 5.4] * 3)
    rock = np.random.RandomState(0).randint(100, 7000, active.shape)
    write("active.inc", f"ACTNUM\n{' '.join(map(str, 1 * active.ravel()))} /\n")
    write(
        "EGG.DATA",
        "RUNSPEC\nDIMENS\n12 12 3 /\nGRID\nINCLUDE\n'active.inc' /\nDX\n432*8 /\nDY\n432*8 /\n"
        f"DZ\n432*4 /\nBOX\n1 12 1 12 1 3 /\nPERMX\n{' '.join(map(str, rock.ravel()))} /\nENDBOX\n"
        "COPY\nPERMX PERMY /\nPERMX PERMZ /\n/\nMULTIPLY\nPERMZ 0.1 /\n/\n",
    )
    write("wells.csv", "x,y,z,lower,upper\n30,40,6,0,\n70,55,6,,0\n")
    assert run("inspect EGG.DATA")["inactive_cells"] == (~active).sum()
    report = run(
        "solve --coefficient EGG.DATA --coarse 4 4 3 --refinement 3 --wells wells.csv --target 0 "
        "--dirichlet none --desired-control 500 --source -0.001 --gamma 1e-9 --plot egg.png"
    )
    rates = report["solutions"][0]["rates"]
    assert sum(rates) == pytest.approx(0.001 * 256 * active.sum()) and rates[1] <= 0
    assert Path("egg.png").exists()


def test_a_raw_field(run):
    if COMM.rank == 0:
        FIELD.astype(">f8").tofile("field.raw")
    COMM.barrier()
    assert run("inspect field.raw --shape 12 20 --dtype >f8")["max"] == FIELD.max()


def test_a_state_above_an_obstacle(run):
    report = run("state --control -9 --obstacle -0.02 --output y.npz --plot y.png " + BOX)
    assert (report["min"], report["max"]) == pytest.approx((-0.02, 0), abs=1e-5)
    assert run("state --control -9 " + BOX)["min"] < -0.03


@pytest.mark.serial
@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x,y,z\n1,2,3\n", "the domain is 2D"),
        ("1,2,3\n", "line 1: this row has 3 cells"),
        ("x,y\n1,\n", "line 2: a cell is empty"),
        ("x,y\n", "holds no points"),
        ("", "holds no points"),
        ("x,y\n#REF!,1\n1,1\n", "line 2: '#REF!' marks a missing"),
        ("name,x,y\n,m,m\na,1,2\nTotal,1,2\n", "line 4: the row 'Total' is not a point"),
    ],
)
def test_bad_tables_of_points(text, message, tmp_path):
    (tmp_path / "points.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_points(tmp_path / "points.csv", 2)


def esri(name, values, corner):
    head = f"ncols {values.shape[1]}\nnrows {len(values)}\n"
    head += f"xllcorner {corner}\nyllcorner 0\ncellsize 2\n"
    write(name, head + "\n".join(" ".join(map(str, row)) for row in values[::-1]))


@pytest.mark.parametrize("size", ["", "--size 1 3"])
def test_a_map_lies_where_its_coordinates_say(run, size):
    heads = np.random.RandomState(0).rand(8, 16)
    (
        esri("k.asc", np.ones((8, 8)), 100),
        esri("wide.asc", heads, 94),
        esri("cut.asc", heads[:, 3:11], 100),
    )
    line = f"solve --coefficient k.asc --coarse 2 --refinement 4 {size} --target "
    wide, cut = (entry["cost"] for entry in run(line + "wide.asc cut.asc")["solutions"])
    assert wide == pytest.approx(cut, rel=1e-9)
    esri("aside.asc", heads, 110)
    run(line + "aside.asc", told="aside.asc is stretched over the domain")


def test_readings_and_limits_reach_a_saved_space_by_name(run):
    write("wells.csv", "name,x,y,upper\nI,0.5,0.5,2\nJ,1.5,0.5,3\n")
    write("gauges.csv", "id,x,y\n7,0.3,0.3\n9,1.6,0.8\n")
    write("log.csv", "date,9,7\n2031-05-01,50.5,-0.01\n")
    points = "--wells wells.csv --sensors gauges.csv "
    run(
        f"build --output s.h5 --gamma 1e-9 {points}{BOX}", told="not the columns upper of wells.csv"
    )
    (found,) = run(f"solve --space s.h5 {points}--target log.csv")["solutions"]
    assert found["rates"][1] == 3 and found["readings"][1] > found["readings"][0]
    assert "lists other wells" in run("solve --space s.h5 --target 1 --wells gauges.csv", 2)


def test_groups_of_a_mesh_that_overlap_or_share_a_number(run):
    names = '3\n1 1 "rim"\n1 2 "inlet"\n2 1 "steel"'
    nodes = "4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0"
    parts = ["1 2 1 1 1 2", "1 2 1 1 2 3", "1 2 2 1 2 3", "2 2 1 1 1 2 3", "2 2 1 1 1 3 4"]
    elements = "5\n" + "\n".join(f"{number} {part}" for number, part in enumerate(parts, 1))
    sections = {
        "MeshFormat": "2.2 0 8",
        "PhysicalNames": names,
        "Nodes": nodes,
        "Elements": elements,
    }
    write("m.msh", "".join(f"${key}\n{text}\n$End{key}\n" for key, text in sections.items()))
    line = "state --mesh m.msh --subdivide 2 --control 1 --coefficient "
    run(line + "steel=1 --dirichlet rim", told="loses facets to: rim to inlet")
    assert "'steel', which is a group of dimension 2" in run(line + "1 --dirichlet steel", 2)
    assert "'rim', which is a group of dimension 1" in run(line + "rim=1", 2)


def test_an_interval_is_announced_and_json_has_no_infinity(run):
    line = "solve --coefficient 1 --coarse 4 --target 1 --rtol inf"
    assert run(line, told="The domain is an interval")["rtol"] is None


def test_a_calibrated_scan_keeps_its_proportions(run):
    if COMM.rank == 0:
        details = {"axes": "ZYX", "spacing": 4.0, "unit": "um"}
        tifffile.imwrite("s.tif", np.ones((2, 4, 4), "u1"), imagej=True, metadata=details)
    COMM.barrier()
    assert run("state --coefficient s.tif --coarse 2 --refinement 2 --control 1")["size"] == [
        0.5,
        0.5,
        1,
    ]


def test_the_solver_and_gamma_are_chosen(run):
    line = "solve --coefficient field.txt --target 1"
    auto, built = run(f"{line} --misfit 0.5"), run(f"{line} --misfit 0.5 --solver multiscale")
    assert (auto["solver"], built["solver"], auto.keys()) == ("fine", "multiscale", built.keys())
    (found,) = auto["solutions"]
    assert found["misfit"] == pytest.approx(0.5, rel=0.02)
    (again,) = run(f"{line} --gamma {found['gamma']} --degree 0")["solutions"]
    assert [again["misfit"], again["effort"]] == pytest.approx([0.5, found["effort"]], rel=0.02)
    assert run(line, told="--misfit 0.5")["solutions"][0]["misfit"] > 0.99
    assert "The nearest is 0." in run(f"{line} --misfit 1e-3", 1)
    assert "--degree concerns the multiscale" in run(f"{line} --solver fine --degree 1", 2)
    assert "leave out --gamma" in run(f"{line} --misfit 0.5 --gamma 1", 2)


def test_points_are_printed_by_name(run, shared_path, capsys):
    if COMM.rank == 0:
        (shared_path / "w.csv").write_text("name,x,y\nnorth,0.5,0.7\npump,0.2,0.3\npump,0.8,0.3\n")
    COMM.barrier()
    run("build --coefficient 1 --coarse 4 4 --gamma 1e-3 --wells w.csv --output space.h5")
    (entry,) = run("solve --space space.h5 --target 1")["solutions"]
    assert entry["wells"] == dict(zip(["north", "pump", "pump (2)"], entry["rates"], strict=True))
    assert main(["solve", "--space", "space.h5", "--target", "1"]) == 0
    assert COMM.rank > 0 or f"  north     {entry['rates'][0]:.10g}\n" in capsys.readouterr().out


def test_inspect_lists_labels_and_forecasts_the_solve(run, shared_path):
    if COMM.rank == 0:
        np.save(shared_path / "scan.npy", np.where(FIELD > 20, 127, 3))
    COMM.barrier()
    report = run("inspect scan.npy")
    assert report["labels"] == {"3": (FIELD <= 20).sum(), "127": (FIELD > 20).sum()}
    for key, option in (("forecast", ""), ("forecast_with_refinement_1", "--refinement 1")):
        done = run(f"solve --coefficient scan.npy --target 1 {option}")
        assert all(report[key][name] == done[name] for name in ("fine_nodes", "solver", "method"))
    bracket = run(f"inspect {ROOT / 'demos' / 'bracket.msh'}")
    assert sorted(bracket["facet_names"]) == ["air", "bolt"]
    assert sorted(bracket["cell_names"]) == ["copper", "foam", "steel"]


@pytest.mark.serial
@pytest.mark.parametrize("command", ["", "inspect", "build", "solve", "state"])
def test_the_examples_in_each_help_run(command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        main([*command.split(), "--help"])
    lines = capsys.readouterr().out.split("examples:\n")[1].replace("\\\n", "").splitlines()
    for line in lines:
        program, *words = line.split()
        assert (main(words) if program == "lodocp" else os.system(line)) == 0
    assert len(lines) > 1 and not capsys.readouterr().err


@pytest.mark.serial
@pytest.mark.slow
def test_only_a_run_that_compiles_says_so(tmp_path):
    line = ["-m", "lodocp", "solve", "--coefficient", "1", "--target", "1", "--gamma", "1e-3"]
    caches = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    first, second = (launch(*line, env=caches).stderr for _ in range(2))
    assert (first.count("compiling"), second) == (1, "")
    assert not list(tmp_path.rglob("dense-*"))  # Those loops serve the multiscale space.
