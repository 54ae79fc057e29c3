"""A program for release 0.2.0 that uses every name, argument and flag of it, and prints numbers.

released_answers.json is what it printed there, at commit 1ac3553. It writes to the working folder.
"""

import contextlib
import io
import json
import math
import warnings
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
from dolfinx import mesh

import lodocp
from lodocp import examples, plotting
from lodocp.cli import main
from lodocp.solvers.reduced import Reduced
from lodocp.solvers.solution import Errors, Fields, Norms

warnings.simplefilter("ignore", UserWarning)
COMM, found = MPI.COMM_WORLD, {}

values = np.random.RandomState(0).uniform(1, 9, (2, 8, 12))
np.savez("k.npz", k=values, other=values), np.savetxt("k.txt", values[0])
(values[0] > 5).astype("u1").tofile("k.raw")
Path("w.csv").write_text("name,x,y,lower,upper\na,0.3,0.3,0,\nb,0.7,0.4,,5\n")
Path("s.csv").write_text("x,y,reading\n0.5,0.2,1\n0.6,0.5,2\n")
square = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0.0]]
for name, cells, tags in (
    ("m.vtu", {"triangle": [[0, 1, 2], [0, 2, 3]]}, [1, 2]),
    ("f.vtu", {"line": [[0, 1], [2, 3]]}, [7, 8]),
):
    meshio.write(name, meshio.Mesh(square, cells, cell_data={"cell_tags": [tags]}))


def wave(x):
    return 1 + np.sin(3 * x[0]) * x[1]


# Data.
field = lodocp.read_field(path="k.npz", name="k").layer(index=1, axis="z").flip(axis="y")
field = field.block(x=slice(0, 8), y=slice(None)).transpose().squeeze()
scan = lodocp.read_field("k.raw", shape=(8, 12), dtype="u1", phases={0: 1.0, 1: 4.0})
rock = lodocp.Raster(
    values=field.values, extent=[(0, 1)] * 2, dimension=2, active=field.values > 1.3
)
found["rasters"] = [scan.values.sum(), rock.active.sum(), rock.dimension, rock.extent[1][1]]
tagged = lodocp.read_mesh(path="m.vtu", comm=COMM, subdivide=4, facets="f.vtu")
coarse, cell_tags, facet_tags, names = tagged
meshes = lodocp.NestedMeshes(
    coarse=coarse, refinement=4, cell_tags=cell_tags, facet_tags=facet_tags, ghost_cells=True
)
found["tags"] = [len(meshes.fine_cell_tags.find(2)), len(meshes.fine_facet_tags.find(7))]
boxes = lodocp.NestedMeshes(mesh.create_unit_square(COMM, 8, 8, mesh.CellType.quadrilateral), 4)
found["examples"] = [
    lodocp.FineSolver(lodocp.ControlProblem(boxes, each, 1e-5)).solve(1.0).cost
    for each in (
        examples.oscillatory(epsilon=0.3),
        examples.heterogeneous(seed=1),
        examples.inclusions(contrast=9.0, seed=1),
        examples.channels(contrast=9.0, seed=1),
        rock,
    )
]

# Problems and solvers.
walls = {"dirichlet": 7, "boundary_values": 0.2, "flux": {8: 1.0}, "robin": 0.5, "reaction": 2.0}
problems = {
    "plain": lodocp.ControlProblem(meshes=boxes, coefficient=field, gamma=1e-4),
    "regions": lodocp.ControlProblem(
        meshes, {1: 1.0, 2: 3.0}, 1e-3, source=1.0, observation=1, control_region=2, **walls
    ),
    "wall": lodocp.ControlProblem(meshes, field, 1e-3, dirichlet=7, control_boundary=8),
    "points": lodocp.ControlProblem(
        boxes, field, 1e-3, wells=[[0.3, 0.3], [0.6, 0.7]], sensors=[[0.5, 0.5]]
    ),
    "default gamma": lodocp.ControlProblem(boxes, 0.01),
}
for name, problem in problems.items():
    with lodocp.MultiscaleSolver(problem=problem, coupled=False) as solver:
        first = solver.solve(target=wave)
        call = {
            "gamma": 2 * problem.gamma,
            "bounds": (0, 40.0),
            "rtol": 1e-3,
            "desired_control": 0.5,
        }
        second = solver.solve(wave, initial=first, **call)
        third = solver.solve(wave, state_bounds=(None, 0.9))
        batch = solver.solve_many(targets=[wave, 2.0], on="fine", state_bounds=None, **call)
        cost, _ = solver.cost_and_gradient(1.0, wave, gamma=1.0, rtol=1e-3, desired_control=0.5)
        state = solver.solve_state(control=-9.0, rtol=1e-3, obstacle=-0.1)
    found[name] = [first.cost, second.cost, third.cost, *batch.costs, cost, state.x.array.min()]
    found[name] += [np.abs(batch.states).max(), np.abs(batch.controls).max(), second.gamma]
    assert batch.error_estimates.max() < 0.01 > first.error_estimate
    assert first.iterations >= first.krylov_iterations >= 0 and abs(second.active_set).max() <= 1
    if name == "points":
        found[name] += [*first.rates, *first.readings, *batch.rates[1], *batch.readings[1]]

problem = problems["plain"]
exact = lodocp.FineSolver(problem=problem).solve(wave)
paper = lodocp.MultiscaleSolver(problem, "schwarz", 3, None, {"ksp_max_it": 3}, space="paper")
real = lodocp.MultiscaleSolver(
    problem, method="condensed", steps=None, layers=2, coupled=False, degree=1, rtol=1e-3
)
errors, norms = paper.solve(wave).relative_error(reference=exact), exact.norm()
at, on = exact.at(points=[[0.4, 0.6]]), exact.on(space=boxes.coarse)
assert (type(errors), type(norms), type(at)) == (Errors, Norms, Fields)
found["solution"] = [*errors, *norms, *np.ravel(at), on.state.x.array.max()]
found["solution"] += [f.x.array.max() for f in (exact.state, exact.control, exact.adjoint)]
found["paper"] = [paper.dimension, paper.steps, *lodocp.schwarz_spectrum(problem=problem)]
found["paper"] += [*paper.basis_points[3], paper.basis_function(i=3)[0].x.array.max()]
found["coarse"] = [lodocp.CoarseSolver(problem=problem).solve(wave).cost]
found["coarse"] += [*real.solve_many([wave], "coarse").costs, real.solve(wave, rtol=math.inf).cost]
assert (real.method, real.space, real.degree, real.layers) == ("condensed", "moments", 1, 2)
assert (real.coupled, real.rtol, real.problem.meshes, meshes.refinement) == (False, 1e-3, boxes, 4)
assert (problem.function_space.mesh, problem.coarse_function_space.mesh) == (
    boxes.fine,
    boxes.coarse,
)
reduced = real.reduced()
assert isinstance(reduced, Reduced) and isinstance(batch, lodocp.Solutions)
coefficients = np.linalg.solve((reduced.stiffness + reduced.mass).toarray(), reduced.load(f=1.0))
found["reduced"] = [reduced.reconstruct(coefficients=coefficients).x.array.max()]
real.updated(problem=lodocp.ControlProblem(boxes, 2.0, 1e-4)).save(path="space.h5")
found["loaded"] = [lodocp.MultiscaleSolver.load(path="space.h5", comm=COMM).solve(wave).cost]
real.close()
assert isinstance(lodocp.ConvergenceError("", solution=exact).solution, lodocp.Solution)
assert issubclass(lodocp.AccuracyWarning, UserWarning)
for suffix in ("xdmf", "npz"):
    exact.write(path=f"exact.{suffix}")
plotting.plot_basis_function(solver=paper, i=3, path=None, plane=None)
plotting.plot_coefficient(problem=problem, path=None, plane=None)
plotting.plot_solution(solution=exact, path=None, plane=None)
plotting.plot_fields({"y": exact.state}, None, label="y", coefficient=problem, logarithmic=True)
plotting.plot_convergence([1, 2], {"e": [1, 4]}, None, slopes=[2], ylabel="e", comm=COMM)

# The command.
BOX = "--coarse 4 3 --gamma 1e-3"
for line in (
    "inspect k.npz --name k --block 0:6 0:8 0:2 --layer 1 --layer-axis y --transpose --flip x",
    "inspect k.raw --shape 8 12 --dtype u1 --phases 0=1 1=4",
    "solve --coefficient k.txt --target 1 k.txt --gamma 1e-4 --output u.npz --plot u.png",
    f"solve --coefficient k.txt {BOX} --size 2 1 --refinement 6 --target 1 --rtol 1e-4 --source 1"
    " --dirichlet left right --boundary-values 0.3 --bounds 0 9 --desired-control 1"
    " --observation 0:1,0:1 --control-region 0.5:2,0:1",
    f"solve --coefficient 2 {BOX} --dirichlet none --robin 2 --flux 1 --reaction 1 --target 3"
    " --control-boundary left --state-bounds none 3",
    f"solve --coefficient k.txt {BOX} --wells w.csv --sensors s.csv",
    "solve --mesh m.vtu --facets f.vtu --subdivide 2 --coefficient 1=1,2=5 --dirichlet 7"
    " --gamma 1e-2 --target 1",
    f"build --coefficient k.txt {BOX} --decoupled --degree 1 --space-kind moments --output b.h5",
    "solve --space b.h5 --target 1",
    "state --coefficient k.txt --control -50 --obstacle -0.2",
):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert main([*line.split(), "--json"]) == 0
    report = json.loads(output.getvalue())
    found[line] = [report[key] for key in ("fine_nodes", "min", "contrast") if key in report]
    for entry in report.get("solutions", ()):
        found[line] += [entry["cost"], *entry.get("rates", ()), *entry.get("readings", ())]
with contextlib.redirect_stdout(io.StringIO()) as output:
    try:
        status = main(["--version"])
    except SystemExit as end:
        status = end.code
assert not status and output.getvalue().split()[-1] == lodocp.__version__

lines = (f" {json.dumps(k)}: {[float(f'{x:.6g}') for x in row]}" for k, row in found.items())
print("{\n" + ",\n".join(lines) + "\n}")
