"""The demos, the notebook, the benchmark and the code in the manual all run, and are right."""

import csv
import json
import re
import shlex

import nbclient
import nbformat
import numpy as np
import pytest
from cases import ROOT, launch, noise

from lodocp.cli import main

pytestmark = [pytest.mark.serial, pytest.mark.slow]


def error(rows, method):
    return [float(row["energy_error"]) for row in rows if row["method"] == method][-1]


def beats_coarse(rows):
    return error(rows, "multiscale") < error(rows, "coarse") / 2


def nearly_ideal(rows):
    return max(error(rows, "paper"), error(rows, "condensed")) < 1.1 * error(rows, "ideal") < 0.1


CHECKS = {
    "basis_decay": lambda rows: float(rows[3]["size"]) < 1e-2 * float(rows[0]["size"]),
    "dewatering": lambda rows: (
        float(rows[1]["pit"]) == pytest.approx(35)
        and float(rows[0]["wetland"]) < 37 < float(rows[1]["wetland"]) == pytest.approx(37.5)
        and abs(float(rows[1]["imbalance"])) < 1e-4
    ),
    "heated_zones": lambda rows: (
        float(rows[0]["hottest"]) > 475 > float(rows[1]["hottest"]) == pytest.approx(470)
        and abs(float(rows[1]["face"]) - 450) < 3
        and abs(float(rows[1]["imbalance"])) < 1e-4
    ),
    "error_control": lambda rows: float(rows[-1]["energy_error"]) < 3e-8,
    "five_spot": lambda rows: all(
        abs(float(r["rate"]) - float(r["fine_rate"])) < 1e-4 for r in rows
    ),
    "heated_composite": lambda rows: (
        float(rows[0]["hottest"]) > 381 > float(rows[1]["hottest"]) > 379
    ),
    "source_from_sensors": lambda rows: (
        np.hypot(float(rows[0]["centre_x"]) - 0.68, float(rows[0]["centre_y"]) - 0.4) < 0.03
        and float(rows[0]["misfit"]) == pytest.approx(float(rows[0]["noise"]), rel=0.02)
    ),
    "moving_hot_spot": lambda rows: (
        float(rows[0]["largest"]) > 300 > float(rows[1]["largest"]) == pytest.approx(250)
        and float(rows[0]["misfit"]) < float(rows[1]["misfit"]) < 0.6
        and max(float(row["state_error"]) for row in rows) < 0.01
    ),
    "pumping_season": lambda rows: (
        float(rows[0]["lowest_in_wetland"]) < 19.3 < float(rows[1]["lowest_in_wetland"]) < 19.5
        and float(rows[0]["cost"]) < float(rows[1]["cost"])
    ),
    "moving_inclusion": lambda rows: float(rows[-1]["cost"]) < float(rows[0]["cost"]),
    "sparse_control": lambda rows: 0.3 < float(rows[0]["share_without_control"]) < 0.9,
    "heterogeneous": beats_coarse,
    "heterogeneous_convergence": nearly_ideal,
    "linear_problem": lambda rows: (
        float(rows[0]["state_error"]) < 0.02 and abs(float(rows[0]["misfit"]) - 0.5) < 0.01
    ),
    "many_targets": lambda rows: 0 < float(rows[-1]["worst_energy_error"]) < 0.01,
    "oscillatory": lambda rows: error(rows, "multiscale") == pytest.approx(0.0798, rel=0.1),
    "oscillatory_convergence": nearly_ideal,
    "own_mesh": lambda rows: (
        float(rows[0]["largest_error"]) < 0.01 and 30 < float(rows[0]["foam"]) < 45
    ),
    "plume": lambda rows: (
        np.hypot(float(rows[0]["centre_x"]) - 110, float(rows[0]["centre_y"]) - 120) < 25
        and float(rows[0]["total"]) == pytest.approx(100, rel=0.2)
    ),
    "three_dimensions": lambda rows: (
        max(float(row["largest_error"]) for row in rows) < 0.01
        and int(rows[1]["cycles"]) <= int(rows[0]["cycles"]) < 6
    ),
}


@pytest.mark.parametrize("demo", sorted((ROOT / "demos").glob("demo_*.py")), ids=lambda p: p.stem)
def test_demo(demo, tmp_path):
    name = demo.stem.removeprefix("demo_")
    launch(demo, "--quick", "--output", tmp_path, ranks=2)
    with (tmp_path / f"{name}.csv").open() as table:
        assert CHECKS[name](list(csv.DictReader(table)))
    assert list(tmp_path.glob("*.png"))


def shown(notebook):
    """What it has printed, and its number of pictures."""
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    text = "".join(output.text for output in outputs if output.get("name") == "stdout")
    return text, sum("image/png" in output.get("data", ()) for output in outputs)


def numbers(text):
    return [float(word) for word in re.findall(r"\d[\d.e-]*", text)]


def test_notebook(tmp_path):
    notebook = nbformat.read(ROOT / "demos" / "tutorial.ipynb", as_version=4)
    stored = shown(notebook)
    text, pictures = shown(nbclient.execute(notebook, cwd=tmp_path, timeout=300))
    assert (re.sub(r"\d", "", text), pictures) == (re.sub(r"\d", "", stored[0]), stored[1])
    assert numbers(text) == pytest.approx(numbers(stored[0]), rel=0.2)
    assert "within 1%: True" in text
    assert "the lowest head is 9.0" in text
    assert pictures == 4


PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_code_in_the_manual(page, tmp_path, monkeypatch, capsys):
    """The blocks of a page run as one script, and print what its `text` blocks show."""
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    assert capsys.readouterr().out == "".join(blocks(page, "text"))


def test_commands_in_the_manual(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("field.txt", 100 ** noise((1, 24, 24))[0])
    script = "".join(blocks(ROOT / "docs" / "command-line.md", "sh")).replace("\\\n", " ")
    commands = [shlex.split(line.partition("lodocp ")[2]) for line in script.splitlines()]
    assert [main(command) for command in commands] == [0] * max(4, len(commands))


def test_links_in_the_manual():
    for page in PAGES:
        for link in re.findall(r"\]\(([^):#]+)(?:#[^)]*)?\)", page.read_text()):
            assert (page.parent / link).exists(), (page.name, link)


def test_benchmark_agrees_with_its_peers():
    done = launch(ROOT / "benchmarks" / "run.py", "--quick", "oscillatory-320")
    ratios = json.loads(done.stdout.splitlines()[-1])["ratios"]
    assert ratios["oscillatory-320: largest error"] < 0.01
    assert "BoomerAMG is not among the peers" in done.stdout


def test_the_benchmark_of_the_passes_finds_each_pass():
    table = launch(ROOT / "benchmarks" / "bandwidth.py", "oscillatory-320").stdout
    passes = set(re.findall(r"^\| ([a-z' ]+) \| \d", table, re.MULTILINE))
    assert passes >= {"loads", "the initial guess", "residual", "the cycle", "the step's norms"}


def test_the_benchmark_of_gamma_meets_each_misfit():
    row = launch(ROOT / "benchmarks" / "choice.py", "gamma", "oscillatory-320+sensors").stdout
    assert len(re.findall(r"\([+-][01]\.\d%\)", row)) == 4
