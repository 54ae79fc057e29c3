"""The multigrid solver on finite difference matrices, with no mesh and no problem."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from cases import COMM

from lodocp.linalg.distributed import Nodes
from lodocp.multigrid.block_system import Blocks, BlockSystem, Stop
from lodocp.multigrid.level import FineLevel, Level
from lodocp.multigrid.solver import Multigrid

N = 48


def laplacian():
    line = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N))
    return scipy.sparse.csr_array(scipy.sparse.kronsum(line, line))


@pytest.mark.parametrize(("shift", "columns"), [(0.0, 1), (300.0, 1), (300.0, 5)])
def test_it_solves_a_block_system_of_plain_matrices(shift, columns):
    random = np.random.default_rng(0)
    a = laplacian()
    m, o, c = (scipy.sparse.diags_array(random.uniform(1, 2, N * N) / N**2) for _ in range(3))
    load = random.random((2 * N * N, columns))
    whole = scipy.sparse.block_array([[a, shift * o], [-shift * c, a]], format="csc")
    exact = scipy.sparse.linalg.splu(whole).solve(load)

    rows = np.array_split(np.arange(N * N), COMM.size)[COMM.rank]
    nodes = Nodes(COMM, len(rows))
    nodes.include(np.unique(a[rows].indices))

    def local(matrix):
        return scipy.sparse.csr_array(matrix)[rows][:, nodes.keys].sorted_indices()

    pattern = Level(nodes, local(a))
    stiffness, mass, observed, controlled = (pattern.values_of(local(x)) for x in (a, m, o, c))
    top = FineLevel(pattern, stiffness, mass, fixed=np.zeros(nodes.size, bool))
    system = BlockSystem(Blocks(stiffness, observed, controlled), shift)
    rhs = load[rows] + 1j * load[N * N + rows]
    result = Multigrid(top).solve(system, rhs, None, Stop(1e-8))

    expected = exact[rows] + 1j * exact[N * N + rows]
    assert abs(result.w[: len(rows)] - expected).max() < 1e-7 * abs(exact).max()
    assert result.steps.max() < 16
