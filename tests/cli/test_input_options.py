"""What the command takes from the user's files, what it says of them, and its remedies."""

import shlex

import numpy as np
import pytest
from model_files import aquifer, by_layer, deck, saved

from lodocp.cli import main

pytestmark = pytest.mark.serial
DIP = "TOPS\n1500 1503 1506 1500 1503 1506 /\n"
BOX = "--coefficient 1 --coarse 2 2 --refinement 4"


def heights(report):
    return [entry["z"] for entry in report["listed_wells"].values()]


def test_inspect_shows_what_is_used_and_what_is_left_out(run):
    deck("NOECHO\nMULTX\n12*0.5 /\nPORO\n0 11*0.2 /\nPROPS\n")
    saved("w.csv", "Well;X (m);Y (m);Depth (m);Owner;max\nA;30;15;1506;city;3\n")
    report = run("inspect R.DATA --wells w.csv", told="not applied: MULTX")
    model, wells = report["files"].values()
    assert " ".join(model["read"]) == "DIMENS DX DY DZ TOPS PERMX PERMY PERMZ PORO"
    assert model["skipped"] == ["GRID", "MULTX", "NOECHO", "RUNSPEC", "all from PROPS on"]
    assert model["origin"] == ["x, y, depth = 0, 0, 1500"]
    assert "MULTX" in model["warnings"][0]
    assert wells["columns"] == ["name=Well", "x=X (m)", "y=Y (m)", "depth=Depth (m)", "upper=max"]
    assert wells["skipped"] == ["Owner"]
    assert report["listed_wells"] == {"A": {"x": 30, "y": 15, "z": 6, "upper": 3}}
    assert report["inactive_cells"] == 1


def test_inspect_lists_the_files_of_a_model_and_the_columns_of_a_table(run):
    aquifer(3, [9, 0], options="SAVE_FLOWS", packages="WEL6 a.wel")
    assert run("inspect mfsim.nam")["files"] == {
        "mfsim.nam": {"read": ["gw/a.nam", "gw/a.npf", "gw/cells.dis"]},
        "gw/a.nam": {"skipped": ["WEL6"]},
        "gw/a.npf": {"read": ["k"], "skipped": ["SAVE_FLOWS"]},
        "gw/cells.dis": {"read": ["delr", "delc", "top", "botm", "idomain"]},
    }
    rows = "".join(f"{x},{y},sand,{x + y},0.2\n" for x in (5, 15) for y in (5, 15))
    saved("t.csv", f"x,y,rock,perm,poro\n{rows}")
    notes = run("inspect t.csv --name perm")["files"]["t.csv"]
    assert notes == {"columns": ["x=x", "y=y", "value=perm"], "skipped": ["rock", "poro"]}


def test_inspect_scales_a_mesh_and_lists_its_unread_parts(run):
    nodes = "*NODE\n1,0,0\n2,800,0\n3,0,600\n"
    saved("p.inp", f"{nodes}*ELEMENT,TYPE=CPS3\n1,1,2,3\n*NSET,NSET=pin\n1\n")
    report = run("inspect p.inp --scale 0.001")
    np.testing.assert_allclose(report["extent"], [[0, 0.8], [0, 0.6]])
    assert report["files"] == {"p.inp": {"skipped": ["*NSET"]}}


def test_points_at_their_true_depth_keep_their_cell(run):
    deck(depths=DIP)
    saved("w.csv", "x,y,depth\n10,15,1502\n50,15,1508\n50,15,1514\n")
    assert heights(run("inspect R.DATA --wells w.csv", told="laid flat")) == [2, 2, 8]
    saved("w.csv", "x,y,depth\n50,15,1502\n")
    assert "depths from 1506 to 1518" in run("inspect R.DATA --wells w.csv", status=2)


def test_a_saved_space_takes_its_screens_at_their_true_depth(run):
    saved("w.csv", "name,x,y,top,bottom,upper\nA,30,30,1503,1509,0.5\n")
    problem = f"--coefficient {deck()} --refinement 2 --gamma 1e-3 --wells w.csv"
    run(f"build {problem} --output s.h5", told="Pass --wells w.csv to solve as well")
    report = run("solve --space s.h5 --wells w.csv --target 1", told="The saved places are used")
    assert report["solutions"][0]["wells"] == pytest.approx({"A": 0.5})


def test_an_elevation_counts_upwards(run):
    path = aquifer(3, [12, 2, -12])
    saved("w.csv", "x,y,elevation\n10,15,7\n10,15,-7\n")
    assert heights(run(f"inspect {path} --wells w.csv")) == [-7, 7]
    saved("w.csv", "x,y,depth\n10,15,7\n")
    line = f"inspect {path} --wells w.csv"
    assert heights(run(line, told="not as the distance below the land")) == [7]
    assert heights(run(f"{line} --columns w.csv depth=depth")) == [7]


def test_columns_settles_what_the_third_coordinate_is(run):
    deck(depths="TOPS\n6*3 /\n")
    saved("w.csv", "x,y,z\n10,15,5\n")
    line = "inspect R.DATA --wells w.csv"
    assert heights(run(line, told="also fit as true depths. In a table, --columns")) == [5]
    for role, height in (("z", 5), ("depth", 2)):
        report = run(f"{line} --columns w.csv {role}=z", told="moved to the origin")
        assert heights(report) == [height]
        assert "warnings" not in report["files"]["w.csv"]


def test_the_remedy_for_an_ambiguous_column_works_as_printed(run, capsys):
    saved("my wells.csv", "id,easting,lon,northing\nA,0.25,9,0.5\n")
    words = ["inspect", "field.txt", "--wells", "my wells.csv"]
    assert main(words) == 2
    remedy = capsys.readouterr().err.partition("choose with ")[2].replace("COLUMN", "easting")
    assert main([*words, *shlex.split(remedy)]) == 0
    assert "my wells.csv, columns: name=id, x=easting, y=northing" in capsys.readouterr().out


def test_a_solve_says_which_columns_it_took(run):
    saved("s.csv", "tag,across,along\nweir,0.3,0.6\npond,0.7,0.4\n")
    saved("r.csv", "site,salinity,head\npond,31,2.5\nweir,33,1.5\n")
    columns = "--columns s.csv name=tag x=across y=3 --columns r.csv value=head"
    report = run(f"solve {BOX} --gamma 1e-10 --sensors s.csv --target r.csv {columns}")
    assert report["files"] == {
        "s.csv": {"columns": ["name=tag", "x=across", "y=along"]},
        "r.csv": {"columns": ["name=site", "value=head"], "skipped": ["salinity"]},
    }
    (solution,) = report["solutions"]
    assert solution["sensors"] == pytest.approx({"weir": 1.5, "pond": 2.5}, rel=0.01)


def test_the_remedy_for_a_target_among_several_fields_works(run):
    np.savez("m.npz", k=np.ones((4, 4)), head=np.full((4, 4), 2.0))
    line = f"solve {BOX} --gamma 1e-3 --target"
    assert "write m.npz:name=NAME" in run(f"{line} m.npz", status=2)
    (named,), (plain,) = (run(f"{line} {word}")["solutions"] for word in ("m.npz:name=head", 2))
    assert named["cost"] == pytest.approx(plain["cost"])


def test_the_remedy_for_a_misfit_out_of_reach_works(run):
    line = f"solve --coefficient {deck()} --target 1 --misfit 0.6"
    assert "refine the mesh" in run(line, status=1)
    assert run(f"{line} --refinement 4")["solutions"][0]["misfit"] == pytest.approx(0.6, rel=0.05)


def test_pass_through_cells_conduct(run):
    path = aquifer(4, [9, 6, 3, 0], idomain=by_layer(1, -1, 1))
    saved("s.csv", "x,y,elevation\n20,30,6\n20,30,3\n")
    line = f"state --coefficient {path} --dirichlet front=3 back=0 --control 0 --sensors s.csv"
    assert run(line, told="pass-through")["readings"] == pytest.approx([2, 1], rel=0.01)


def test_an_array_of_heads_lies_as_the_rows_of_its_model(run):
    path = aquifer(4, [9, 0], delr=(30, 30), delc=(30, 30))
    saved("h.txt", "INTERNAL FACTOR 1\n9 9\n1 1\n")
    saved("s.csv", "x,y\n30,50\n30,10\n")
    line = f"state --coefficient {path} --control 0 --sensors s.csv --boundary-values h.txt"
    north, south = run(line)["readings"]
    assert north > 7 > 3 > south
    assert run(f"{line}:flip=none")["readings"] == pytest.approx([south, north], rel=0.01)


def test_a_margin_without_data_keeps_a_dirichlet_part(run):
    np.save("plain.npy", np.ones((6, 6)))
    np.save("padded.npy", np.pad(np.ones((6, 6)), 1, constant_values=np.nan))
    line = "state --refinement 1 --control 1 --coefficient"
    padded = run(f"{line} padded.npy --size 8 8", told="No active cell reaches a side")
    assert padded["max"] == pytest.approx(run(f"{line} plain.npy --size 6 6")["max"], rel=0.01)
