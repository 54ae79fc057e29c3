"""A problem's forms as the plain distributed matrices that the multigrid solver takes."""

from weakref import WeakKeyDictionary

import numpy as np

from lodocp.arrays import Complexes, Numbers, Reals
from lodocp.assembly.by_terms import assemble_linear
from lodocp.assembly.cell_matrices import Assembler, CellMatrices, Diagonal
from lodocp.linalg.distributed import Nodes
from lodocp.memory import require_memory
from lodocp.multigrid.block_system import Blocks, BlockSystem, Energy, Singularity, TargetLoads
from lodocp.multigrid.level import FineLevel, Level
from lodocp.problem.fine import FineProblem
from lodocp.systems.system import ADJOINT, STATE, KKTBlock, System

# The peak memory of all levels and of a batch's work: bytes for each entry of the fine pattern, and
# for each node. tests/test_resources.py compares them with a run.
_BYTES_AN_ENTRY = 42
_BYTES_A_NODE = 900
# At a vertex most gradients are zero. These flags let the compiler unroll the loop of the auxiliary
# matrix and drop those terms, which makes it nearly four times faster on hexahedra.
_FOLD_ZEROS = (
    *("-O3", "-ffinite-math-only", "-fno-signed-zeros", "-fno-trapping-math"),
    "--param=max-completely-peeled-insns=20000",
)


def cycle_bytes(dimension: int, nodes: int, simplex: bool) -> float:
    """Estimate the most memory, on all ranks, that the multigrid solver takes on a mesh.

    Args:
        dimension: The dimension of the mesh.
        nodes: The nodes of the mesh, on all ranks.
        simplex: Whether the cells are simplices, whose nodes have fewer neighbours.
    """
    neighbours = 2 ** (dimension + 1) - 1 if simplex else 3**dimension
    return nodes * (_BYTES_AN_ENTRY * neighbours + _BYTES_A_NODE)


class AssembledProblem:
    """The forms of a problem, summed into the rows that each rank owns. All is collective.

    The local nodes are the local dofs, and then further ghosts that only the owned rows reach.

    Attributes:
        top: The fine level, with the stiffness, the mass and the auxiliary matrix.

    Raises:
        MemoryError: If the multigrid solver cannot fit, before any work is done.
    """

    def __init__(self, fine: FineProblem) -> None:
        mesh = fine.hierarchy
        needed = cycle_bytes(mesh.dimension, mesh.node_count, mesh.lattice.simplex)
        what = f"The multigrid cycle on {mesh.node_count:,} fine nodes"
        require_memory(fine.comm, needed, what, "Use a coarser fine mesh")

        self._fine = fine
        self._assembler = Assembler.of(mesh)
        nodes = Nodes(fine.comm, fine.halo.owned)
        nodes.include(mesh.space.dofmap.index_map.ghosts)
        mass = nodes.assemble(self._assembler(fine.mass))
        mass.sort_indices()
        self._pattern = Level(nodes, mass)
        self._known = WeakKeyDictionary[CellMatrices, Reals]()
        self._known[fine.mass] = mass.data[: len(self._pattern.columns)]
        self.top = FineLevel(
            self._pattern,
            stiffness=self.values(fine.stiffness),
            mass=self.values(fine.mass),
            fixed=self.extended(fine.boundary.nodes),
            auxiliary=self._auxiliary(),
            # On simplices the fine matrix is so sparse that a skipped level would save too little.
            is_aggressive=not mesh.lattice.simplex,
            counted=fine.equation.domain.rows[: nodes.owned],
            transposed=None if fine.is_symmetric else self.values(fine.stiffness.transposed),
            wall_mass=None if fine.controlled_wall is None else self.values(fine.control.matrices),
        )

    def values(self, matrices: CellMatrices) -> Reals:
        """Return the `(entries,)` values of a form, which are kept for as long as the form is."""
        if matrices not in self._known:
            rows = self._pattern.nodes.assemble(self._assembler(matrices))
            self._known[matrices] = self._pattern.values_of(rows)
        return self._known[matrices]

    def extended(self, values: Numbers) -> Numbers:
        """Return consistent `(local dofs, ...)` values on all local nodes."""
        nodes = self._pattern.nodes
        if nodes.comm.size == 1:
            return values
        return nodes.spread(nodes.halo.padded(values[: nodes.owned]))

    def block_system(self, system: System) -> BlockSystem:
        """Return a system with each of its blocks assembled and weighted."""
        fine = self._fine
        singularity = None
        if system.is_singular:
            regularized = self._block(system.softly_constrained, STATE, STATE)
            singularity = Singularity(regularized, _Projection(system, self._pattern.nodes))
        # The constraints of a singular system are left out of its true matrix.
        terms = [term for term in system.blocks if term.form is not None or not system.is_singular]
        on_state = [term for term in terms if term.row == term.column == STATE]
        blocks = Blocks(self._summed(on_state), self.top.mass, self.top.mass)
        if not system.is_symmetric:
            mirrored = [term._replace(matrices=term.matrices.transposed) for term in on_state]
            blocks = blocks._replace(transposed=self._summed(mirrored))
        if system.shift:
            observed = self._block(system, ADJOINT, STATE, system.shift)
            controlled = self._block(system, STATE, ADJOINT, -system.shift)
            blocks = blocks._replace(o=observed, c=controlled)
        energy = None
        if fine.energy is not fine.stiffness:
            energy = Energy(self.values(fine.energy), fine.equation.scale**2 if system.shift else 1)
        return BlockSystem(
            blocks,
            system.shift,
            control_mass=self.values(fine.control.matrices),
            is_provisional=not system.is_plain,
            is_balanced=bool(system.shift) and fine.acts_everywhere and system.weighted is None,
            singularity=singularity,
            given_energy=energy,
        )

    def _block(self, system: System, row: int, column: int, unit: float = 1.0) -> Reals:
        """Return the `(entries,)` values of one block of a system, divided by `unit`."""
        return self._summed([term for term in system.blocks if term[:2] == (row, column)], unit)

    def _summed(self, terms: list[KKTBlock], unit: float = 1.0) -> Reals:
        """Return the `(entries,)` values of the sum of some terms, divided by `unit`."""
        parts = []
        for term in terms:
            values = self.values(term.matrices)
            if term.weight != unit:  # Otherwise the form's own array serves, without a copy.
                values = term.weight / unit * values
            if term.inactive is not None:
                values = values * self.extended(term.inactive)[self._pattern.columns]
            parts.append(values)
        return sum(parts[1:], parts[0]) if parts else np.zeros_like(self.top.mass)

    def target_loads(self, system: System, targets: Reals) -> TargetLoads:
        """Return `system.load(targets)` for `(local dofs, columns)` targets, still unformed."""
        fine = self._fine
        forcing = fine.equation.forcing
        source = None if forcing is None else fine.halo.collect(system.scale * forcing)
        return TargetLoads(self.values(fine.observation.matrices), targets, source)

    def _auxiliary(self) -> Reals:
        """Return the `(entries,)` values of the matrix that the coarsening should see."""
        fine = self._fine
        pattern = self._pattern
        values = self._of_diffusion()
        if not fine.is_symmetric and values is not (energy := self.values(fine.energy)):
            # Where the flow dominates, the true links show its direction best.
            operator = fine.matrices(fine.forms.operator)
            skew = abs(self.values(operator) - self.values(operator.transposed)) / 2
            peclet = np.minimum(pattern.row_sums(skew) / energy[pattern.diagonal], 1)
            values = values + pattern.with_zero_row_sums(
                pattern.link_means(peclet) * (energy - values)
            )
        if fine.controlled_wall is not None:
            values = fine.equation.scale * values + self.values(fine.control.matrices)
        return values

    def _of_diffusion(self) -> Reals:
        """Return the `(entries,)` values of an auxiliary matrix for the energy.

        Q1 has positive entries on flat cells, and none between the nearest nodes of a cube. Vertex
        quadrature turns it into the stencil of five or seven points, which has neither fault.
        """
        fine = self._fine
        stiffness = self.values(fine.energy)
        if not (fine.reaction or fine.own_form) and self._coarsens_well(stiffness):
            return stiffness
        values = self.values(assemble_linear(fine.forms.auxiliary(), fine.hierarchy, _FOLD_ZEROS))
        if not fine.own_form:
            return values
        values = values + self.values(Diagonal(fine.own_form.wall_weights, fine.hierarchy))
        return self._with_strong_links(values, stiffness)

    def _coarsens_well(self, stiffness: Reals) -> bool:
        """Return whether the mesh is of simplices, or in 2D gives no positive link."""
        mesh = self._fine.hierarchy
        if mesh.lattice.simplex or mesh.dimension == 3:
            return mesh.lattice.simplex
        return not mesh.comm.allreduce(np.count_nonzero(stiffness > 0) - self._pattern.nodes.owned)

    def _with_strong_links(self, auxiliary: Reals, stiffness: Reals) -> Reals:
        """Return an auxiliary matrix with every strong link that only the true stiffness has.

        A form's `ds` term may conduct along a wall, as a foil does. The cells' mean coefficients
        know nothing of that. A link is strong if it is a quarter of the auxiliary diagonal.

        Args:
            auxiliary: `(entries,)`, the values of the auxiliary matrix so far.
            stiffness: `(entries,)`, the values of a(., .).
        """
        pattern = self._pattern
        diagonals = auxiliary[pattern.diagonal].repeat(np.diff(pattern.starts))
        missing = np.where(stiffness < -diagonals / 4, np.minimum(stiffness - auxiliary, 0), 0)
        return auxiliary + pattern.with_zero_row_sums(missing)


class _Projection:
    """Removes a singular system's null space from a `(local nodes, lanes)` vector, in place."""

    def __init__(self, system: System, nodes: Nodes) -> None:
        self._system = system
        self._nodes = nodes

    def __call__(self, values: Complexes) -> None:
        dofs = slice(self._system.fine.halo.size)
        values[dofs] = self._system.off_null_space(values[dofs])
        self._nodes.spread(values)
