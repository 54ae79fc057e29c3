"""The direct solvers that one would use instead, on DOLFINx, PETSc, SciPy and MKL. One rank."""

import ctypes
import sys
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import ufl
from petsc4py import PETSc
from problems import Case, GmshCase


class FineSystem:
    """The stiffness and the mass matrix on the interior nodes of a case's fine mesh."""

    def __init__(self, case: Case) -> None:
        mesh, dimension = case.fine_mesh(), case.dimension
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
        self.points, self.scale = space.tabulate_dof_coordinates(), case.gamma**0.5
        self.size, order = len(self.points), np.arange(len(self.points))
        if not isinstance(case, GmshCase):  # Line by line, as the sweeps of multigrid like it.
            order = np.lexsort(
                (self.points[:, :dimension] / case.size[:dimension]).round(9).T[::-1]
            )
        mesh.topology.create_connectivity(dimension - 1, dimension)
        outside = dolfinx.mesh.exterior_facet_indices(mesh.topology)
        fixed = dolfinx.fem.locate_dofs_topological(space, dimension - 1, outside)
        self.free = order[~np.isin(order, fixed)]
        stiffness, self.load = (
            dolfinx.fem.assemble_matrix(dolfinx.fem.form(form)).to_scipy()[self.free]
            for form in (ufl.dot(flux, ufl.grad(v)) * dx, u * v * dx)
        )
        self.stiffness, self.mass = stiffness[:, self.free], self.load[:, self.free]

    def save(self, path: Path, target: np.ndarray) -> None:
        """Write A, M / s and the load of a target into a folder, for boomeramg.py."""
        scipy.sparse.save_npz(path / "stiffness.npz", self.stiffness, compressed=False)
        scipy.sparse.save_npz(path / "mass.npz", self.mass / self.scale, compressed=False)
        np.save(path / "load.npy", self.load @ target)

    def complex_form(self) -> scipy.sparse.csr_array:
        """Return A - i M / s, for the unknown p + i s y."""
        return scipy.sparse.csr_array(self.stiffness - 1j / self.scale * self.mass)

    def loads(self, targets: np.ndarray) -> np.ndarray:
        """Return the complex right-hand sides `(targets, interior nodes)`."""
        return np.array([self.load @ target for target in targets], complex)

    def kkt(self) -> PETSc.Mat:
        """Return the real symmetric system, with the two unknowns of a node side by side."""
        blocks = [(self.stiffness, [[1, 0], [0, -1]]), (self.mass / self.scale, [[0, 1], [1, 0]])]
        matrix = petsc_matrix(
            sum(scipy.sparse.kron(a, scipy.sparse.coo_array(b), "csr") for a, b in blocks)
        )
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def fields(self, adjoints: np.ndarray, states: np.ndarray, out: Any) -> np.ndarray:
        """Return the controls and states `(2, targets, nodes)` from p and s y inside.

        They are written into `out` if that is given. It must be zero on the boundary.
        """
        fields = np.zeros((2, len(states), self.size)) if out is None else out
        for rows, values, power in zip(fields, (adjoints, states), (2, 1), strict=True):
            for row, interior in zip(rows, values, strict=True):
                row[self.free] = interior * self.scale**-power
        return fields


def petsc_matrix(matrix: Any) -> PETSc.Mat:
    """Copy a SciPy CSR matrix."""
    indices = (part.astype(PETSc.IntType) for part in (matrix.indptr, matrix.indices))
    return PETSc.Mat().createAIJ(matrix.shape, csr=(*indices, matrix.data))


class Mumps:
    """PETSc and MUMPS: LDL^T of the real KKT system."""

    kind = "cholesky"

    def __init__(self, system: FineSystem) -> None:
        self._system, self._matrix, self._pc = system, system.kkt(), PETSc.PC()

    def factor(self) -> None:
        """Analyse and factor."""
        self._pc.destroy()
        self._pc.create()
        self._pc.setOperators(self._matrix)
        self._pc.setType(self.kind)
        self._pc.setFactorSolverType("mumps")
        self._pc.setUp()

    def solve(self, targets: np.ndarray, out: Any = None) -> np.ndarray:
        """Return the fields for `(targets, nodes)` values."""
        b, x = np.zeros((2, len(targets), self._matrix.size[0]))
        for row, target in zip(b, targets, strict=True):
            row[::2] = self._system.load @ target
        if len(targets) == 1:
            self._pc.apply(*(PETSc.Vec().createWithArray(a[0]) for a in (b, x)))
        else:
            dense = (PETSc.Mat().createDense(a.T.shape, array=a.T) for a in (b, x))
            self._pc.getFactorMatrix().matSolve(*dense)
        return self._system.fields(x[:, ::2], x[:, 1::2], out)


class MumpsLU(Mumps):
    """The same by LU."""

    kind = "lu"


class Pardiso:
    """MKL's PARDISO: LDL^T of the complex symmetric form, or of a real symmetric matrix.

    That matrix is positive definite for the `kind` 2, and indefinite for -2.
    """

    def __init__(self, system: FineSystem, matrix: Any = None, kind: int = 2) -> None:
        self._system, self._library = system, ctypes.CDLL(str(mkl_library()))
        self._kind = 6 if matrix is None else kind
        self._matrix = scipy.sparse.triu(
            system.complex_form() if matrix is None else matrix
        ).tocsr()
        self._matrix.sort_indices()
        self._handle, self._settings = np.zeros(64, np.int64), np.zeros(64, np.int32)
        self._library.pardisoinit(*_pointers(self._handle, np.int32([self._kind]), self._settings))
        self._settings[[7, 34]] = 0, 1  # No iterative refinement, and indices from 0.

    def _call(self, phase: int, b: np.ndarray) -> np.ndarray:
        matrix, x, error = self._matrix, np.empty_like(b), np.int32([0])
        first = np.int32([[1], [1], [self._kind], [phase], [matrix.shape[0]]])
        arrays = (
            matrix.data,
            matrix.indptr.astype(np.int32, copy=False),
            matrix.indices.astype(np.int32, copy=False),
        )
        rest = (np.int32([0]), np.int32([len(b)]), self._settings, np.int32([0]), b, x, error)
        self._library.pardiso(*_pointers(self._handle, *first, *arrays, *rest))
        if error[0]:
            raise RuntimeError(f"PARDISO failed with error {error[0]}.")
        return x

    def factor(self) -> None:
        """Analyse and factor."""
        for phase in (-1, 12) if self._handle.any() else (12,):
            self._call(phase, np.zeros((1, self._matrix.shape[0]), self._matrix.dtype))

    def inverse(self, loads: np.ndarray) -> np.ndarray:
        """Return the solutions for `(loads, interior nodes)`."""
        return self._call(33, np.ascontiguousarray(loads))

    def solve(self, targets: np.ndarray, out: Any = None) -> np.ndarray:
        """Return the fields for `(targets, nodes)` values."""
        w = self.inverse(self._system.loads(targets))
        return self._system.fields(w.real, w.imag, out)


def mkl_library() -> Path | None:
    """Return the library of the wheel `mkl`, if that is installed."""
    return next(iter(sorted(Path(sys.prefix, "lib").glob("libmkl_rt.so*"))), None)


def _pointers(*arrays: np.ndarray) -> list[ctypes.c_void_p]:
    return [array.ctypes.data_as(ctypes.c_void_p) for array in arrays]


class SuperLU:
    """SciPy: LU of the complex form, with a symmetric ordering and no pivoting."""

    def __init__(self, system: FineSystem) -> None:
        self._system, self._matrix = system, system.complex_form().tocsc()

    def factor(self) -> None:
        """Order and factor."""
        self._factors = None
        self._factors = scipy.sparse.linalg.splu(
            self._matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )

    def solve(self, targets: np.ndarray, out: Any = None) -> np.ndarray:
        """Return the fields for `(targets, nodes)` values."""
        w = self._factors.solve(self._system.loads(targets).T).T
        return self._system.fields(w.real, w.imag, out)
