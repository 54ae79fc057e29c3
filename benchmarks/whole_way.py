"""Measure the user's whole way, from a field in memory to the written result, beside plain DOLFINx.

    ./run python benchmarks/whole_way.py CASE --data DIR --hypre PYTHON
    ./run python benchmarks/whole_way.py layers --data DIR

A CASE is spe10, electrode-100 or tetrahedra-100k. docs/performance.md has the results.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import COMM, peak_memory, seconds  # isort: skip

import dolfinx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from problems import Case, GmshCase, make_case

import lodocp

LAYERS = range(3, 85, 9)
LAYER_SIZE = (1.2, 2.2)
LAYER_GAMMA = 1e-4


def target(x: np.ndarray) -> np.ndarray:
    """Return a wave about the level 1."""
    return 1 + np.sin(3 * x[0] + 2 * x[1] + x[2])


def by_lodocp(case: Case, mesh: dolfinx.mesh.Mesh | None, path: Path) -> lodocp.Solution:
    """Go from the field, or from a given mesh, to the file."""
    field = lodocp.Raster(case.coefficient.values, [(0, length) for length in case.size])
    problem = lodocp.ControlProblem(mesh or lodocp.mesh_of(field), field, case.gamma)
    solution = lodocp.solve(problem, target)
    solution.write(path)
    return solution


class Plain:
    """What a script in plain DOLFINx keeps of one mesh: the spaces, the forms and the mass."""

    def __init__(self, mesh: dolfinx.mesh.Mesh, shape: tuple[int, ...], size: tuple) -> None:
        d = mesh.topology.dim
        self.space = fem.functionspace(mesh, ("Lagrange", 1))
        self.k = fem.Function(fem.functionspace(mesh, ("DG", 0, shape[:-d] or None)))
        x = mesh.geometry.x[mesh.geometry.dofmaps[0]].mean(axis=1)
        self._pixels = [(x[:, i] / size[i] * shape[-1 - i]).astype(int) for i in range(d)][::-1]
        y, z = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        flux = (ufl.diag(self.k) if shape[:-d] else self.k) * ufl.grad(y)
        self._form = fem.form(ufl.dot(flux, ufl.grad(z)) * ufl.dx(degree=2))
        self._stiffness = fem.create_matrix(self._form)
        nodes = self.space.tabulate_dof_coordinates()
        self.free = np.flatnonzero(
            ((nodes[:, :d] > 1e-9) & (nodes[:, :d] < np.subtract(size[:d], 1e-9))).all(1)
        )
        rows = fem.assemble_matrix(fem.form(y * z * ufl.dx(degree=2))).to_scipy()[self.free]
        self.load = rows @ target(nodes.T)
        self.mass = scipy.sparse.csr_array(rows[:, self.free])

    def stiffness(self, values: np.ndarray) -> scipy.sparse.csr_array:
        """Assemble the matrix of a field on the free nodes."""
        self.k.x.array[:] = values[(..., *self._pixels)].T.ravel()
        self._stiffness.data[:] = 0
        fem.assemble_matrix(self._stiffness, self._form)
        return scipy.sparse.csr_array(self._stiffness.to_scipy()[self.free][:, self.free])

    def function(self, name: str, values: np.ndarray) -> fem.Function:
        """Return the Function with some values at the free nodes."""
        function = fem.Function(self.space, name=name)
        function.x.array[self.free] = values
        return function


def by_dolfinx(case: Case, mesh: dolfinx.mesh.Mesh | None, path: Path) -> tuple:
    """Mesh, assemble and write as `by_lodocp` does. Return the matrices that are left to solve."""
    plain = Plain(mesh or case.fine_mesh(), case.coefficient.values.shape, case.size)
    stiffness = plain.stiffness(case.coefficient.values)
    with dolfinx.io.XDMFFile(COMM, path, "w") as file:
        file.write_mesh(plain.space.mesh)
        for field in (plain.function("state", plain.load), plain.function("control", plain.load)):
            file.write_function(field)
    return stiffness, plain.mass / case.gamma**0.5, plain.load


def timed_job(job: str, name: str, data: str, folder: Path) -> dict[str, float]:
    """Time one side of one case in this process, after a small case has compiled everything."""
    case = make_case(name, data)
    way = {"lodocp": by_lodocp, "dolfinx": by_dolfinx}[job]
    for each in (case.shrunk(), case):
        mesh = each.fine_mesh() if isinstance(each, GmshCase) else None
        started = time.perf_counter()
        result = way(each, mesh, folder / f"{job}.xdmf")
        figures = {"seconds": time.perf_counter() - started, "memory": peak_memory()}
    if job == "lodocp":
        return figures | {"error": result.error_estimate, "effort": result.effort}
    for key, matrix in zip(("stiffness", "mass"), result, strict=False):
        scipy.sparse.save_npz(folder / f"{key}.npz", matrix, compressed=False)
    np.save(folder / "load.npy", result[2])
    return figures


def whole_way(name: str, data: str, hypre: str) -> None:
    """Print our time over that of plain DOLFINx with BoomerAMG. Each has its own process."""

    def run(*command: object) -> dict[str, float]:
        words = list(map(str, command))
        return json.loads(subprocess.check_output(words, text=True).splitlines()[-1])

    with tempfile.TemporaryDirectory() as folder:
        ours, script = (
            run(sys.executable, __file__, name, "--data", data, "--job", job, folder)
            for job in ("lodocp", "dolfinx")
        )
        solver = run(hypre, Path(__file__).with_name("boomeramg.py"), folder, "one")
    effort = solver["adjoint_norm"] * make_case(name, data).gamma ** -0.75
    if abs(effort / ours["effort"] - 1) > 0.01:
        raise SystemExit("lodocp and the peer solve different problems.")
    peer = script["seconds"] + solver["first_answer"]
    print(
        f"{name}: {ours['seconds'] / peer:.2f} of the peer's time. lodocp {ours['seconds']:.3g} s "
        f"and {ours['memory']:.2g} GB, error {ours['error']:.2%}; DOLFINx "
        f"{script['seconds']:.3g} s and BoomerAMG {solver['first_answer']:.3g} s"
    )


def layers(data: str) -> None:
    """Print our time over that of plain DOLFINx with SuperLU, for ten layers on one mesh."""
    fields = np.load(Path(data, "spe10", "model2.npz"))["kx"][LAYERS].astype(float)
    mesh = dolfinx.mesh.create_rectangle(
        COMM, [(0, 0), LAYER_SIZE], fields.shape[:0:-1], dolfinx.mesh.CellType.quadrilateral
    )
    plain = Plain(mesh, fields.shape[1:], LAYER_SIZE)
    controls: dict[str, list[fem.Function]] = {}

    def ours() -> None:
        problems = (lodocp.ControlProblem(mesh, lodocp.Raster(k), LAYER_GAMMA) for k in fields)
        controls["ours"] = [lodocp.solve(problem, target).control for problem in problems]

    def by_superlu(field: np.ndarray) -> fem.Function:
        matrix = (plain.stiffness(field) - 1j / LAYER_GAMMA**0.5 * plain.mass).T
        options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        adjoint = scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", **options).solve(
            plain.load + 0j
        )
        return plain.function("control", adjoint.real / LAYER_GAMMA)

    def theirs() -> None:
        controls["theirs"] = list(map(by_superlu, fields))

    ours()
    mine, peer = np.median([(seconds(ours), seconds(theirs)) for _ in range(15)], axis=0)
    error = max(
        (miss @ plain.mass @ miss / (exact @ plain.mass @ exact)) ** 0.5
        for a, b in zip(controls["ours"], controls["theirs"], strict=True)
        for miss, exact in [((a.x.array - b.x.array)[plain.free], b.x.array[plain.free])]
    )
    print(
        f"layers: {mine / peer:.2f} of the peer's time. lodocp {mine:.3g} s, error {error:.2%}; "
        f"DOLFINx and SuperLU {peer:.3g} s"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("case")
    parser.add_argument("--data", metavar="DIR", help="the folder of the public fields")
    parser.add_argument("--hypre", metavar="PYTHON", help="an interpreter whose PETSc has hypre")
    parser.add_argument("--job", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.job:
        job, folder = options.job
        print(json.dumps(timed_job(job, options.case, options.data, Path(folder))))
    elif options.case == "layers":
        layers(options.data)
    elif options.hypre is None:
        parser.error("the peer of the whole way needs --hypre")
    else:
        whole_way(options.case, options.data, options.hypre)
