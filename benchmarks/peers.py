"""What one would use instead of lodocp, written on plain DOLFINx, PETSc and SciPy. One rank."""

from typing import Any

import dolfinx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import ufl
from petsc4py import PETSc
from problems import Case


class FineSystem:
    """The stiffness and the mass matrix on the interior nodes of a case's fine mesh."""

    def __init__(self, case: Case) -> None:
        mesh, dimension = case.box(case.refinement), len(case.coarse)
        cells = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
        x = dolfinx.mesh.compute_midpoints(mesh, dimension, cells).T
        if callable(case.coefficient):
            values = case.coefficient(x)
        else:
            shape = case.coefficient.values.shape[::-1]
            index = [(x[i] / case.size[i] * shape[i]).astype(int) for i in range(dimension)]
            values = case.coefficient.values[(..., *index[::-1])].T
        element = ("DG", 0, values.shape[1:]) if values.ndim > 1 else ("DG", 0)
        field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, element))
        field.x.array[:] = values.ravel()

        space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
        u, v, dx = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.dx(degree=2)
        flux = (ufl.diag(field) if values.ndim > 1 else field) * ufl.grad(u)
        x = space.tabulate_dof_coordinates()[:, :dimension] / case.size[:dimension]
        self.mesh, self.size = mesh, len(x)
        self.free = np.flatnonzero((abs(x - 0.5) < 0.5 - 1e-9).all(axis=1))
        stiffness, self.load = (
            dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_scipy()[self.free]
            for form in (ufl.dot(flux, ufl.grad(v)) * dx, u * v * dx)
        )
        self.stiffness, self.mass = stiffness[:, self.free], self.load[:, self.free]

    def kkt(self) -> PETSc.Mat:
        """Return the real symmetric system, with the two unknowns of a node side by side."""
        blocks = [(self.stiffness, [[1, 0], [0, -1]]), (self.mass, [[0, 1], [1, 0]])]
        matrix = petsc_matrix(
            sum(scipy.sparse.kron(a, scipy.sparse.coo_array(b), "csr") for a, b in blocks)
        )
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def fields(self, adjoints: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return the controls and states `(2, targets, nodes)` from their interior values."""
        fields = np.zeros((2, len(states), self.size))
        for rows, values in zip(fields, (adjoints, states), strict=True):
            for row, interior in zip(rows, values, strict=True):
                row[self.free] = interior
        return fields


def petsc_matrix(matrix: Any) -> PETSc.Mat:
    """Copy a SciPy CSR matrix."""
    indices = (part.astype(PETSc.IntType) for part in (matrix.indptr, matrix.indices))
    return PETSc.Mat().createAIJ(matrix.shape, csr=(*indices, matrix.data))


class Mumps:
    """PETSc and MUMPS: LDL^T of the real KKT system."""

    def __init__(self, system: FineSystem) -> None:
        self._system, self._matrix, self._pc = system, system.kkt(), PETSc.PC()

    def factor(self) -> None:
        """Analyse and factor."""
        self._pc.destroy()
        self._pc.create()
        self._pc.setOperators(self._matrix)
        self._pc.setType("cholesky")
        self._pc.setFactorSolverType("mumps")
        self._pc.setUp()

    def solve(self, targets: np.ndarray) -> np.ndarray:
        """Return the fields for `(targets, nodes)` values."""
        b, x = np.zeros((2, len(targets), self._matrix.size[0]))
        for row, target in zip(b, targets, strict=True):
            row[::2] = self._system.load @ target
        if len(targets) == 1:
            self._pc.apply(*(PETSc.Vec().createWithArray(a[0]) for a in (b, x)))
        else:
            dense = (PETSc.Mat().createDense(a.T.shape, array=a.T) for a in (b, x))
            self._pc.getFactorMatrix().matSolve(*dense)
        return self._system.fields(x[:, ::2], x[:, 1::2])


class SuperLU:
    """SciPy: LU of the complex form, with a symmetric ordering and no pivoting."""

    def __init__(self, system: FineSystem) -> None:
        self._system, self._matrix = system, (system.stiffness - 1j * system.mass).tocsc()

    def factor(self) -> None:
        """Order and factor."""
        self._factors = None
        self._factors = scipy.sparse.linalg.splu(
            self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def solve(self, targets: np.ndarray) -> np.ndarray:
        """Return the fields for `(targets, nodes)` values."""
        w = self._factors.solve(np.array([self._system.load @ t for t in targets], complex).T).T
        return self._system.fields(w.real, w.imag)


class Multigrid:
    """PETSc's MINRES on the real KKT system, with one GAMG cycle for A + M on each field."""

    def __init__(self, system: FineSystem) -> None:
        self._system = system
        self._cycle = PETSc.PC().create()
        self._cycle.setOperators(block := petsc_matrix(system.stiffness + system.mass))
        self._cycle.setType("gamg")
        self._cycle.setUp()
        self._part, self._image = block.createVecs()
        self._ksp = PETSc.KSP().create()
        self._ksp.setOperators(matrix := system.kkt())
        self._ksp.setType("minres")
        self._ksp.getPC().setType("python")
        self._ksp.getPC().setPythonContext(self)
        self._x, self._b = matrix.createVecs()

    def apply(self, _: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """Precondition."""
        for field in range(2):
            self._part.array[:] = x.array_r[field::2]
            self._cycle.apply(self._part, self._image)
            y.array[field::2] = self._image.array_r

    def solve(self, steps: int, rtol: float = 0.0) -> np.ndarray:
        """Return an iterate `(interior nodes, 2)` for the target 1."""
        self._b.array[::2] = self._system.load @ np.ones(self._system.size)
        self._ksp.setTolerances(rtol=rtol, atol=0, max_it=steps)
        self._ksp.solve(self._b, self._x)
        return self._x.array.reshape(-1, 2).copy()

    def steps_to(self, error: float) -> int:
        """Return the first step whose true relative energy error is at most this."""
        exact, errors = self.solve(500, error * 1e-3), []

        def energy(x: np.ndarray) -> float:
            return np.vdot(x, self._system.stiffness @ x) ** 0.5

        def test(ksp: PETSc.KSP, step: int, _: float) -> bool:
            iterate = ksp.buildSolution().array_r.reshape(-1, 2) if step else 0
            errors.append(energy(iterate - exact) / energy(exact))
            return errors[-1] <= error

        self._ksp.setConvergenceTest(test)
        self.solve(500)
        self._ksp.setConvergenceTest(lambda *_: False)
        return len(errors) - 1
