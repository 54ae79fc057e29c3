"""Limits on the state at some multiple of what a bounded control can reach.

benchmarks/limits.py times them, and tests/optimization/test_infeasible.py checks them.
"""

import numpy as np
from cases import COMM, gathered

import lodocp

SIDE = 300.0
CONTROLS = {
    "everywhere": {},
    "region": {"control_region": lambda x: np.hypot(x[0] - 110, x[1] - 140) < 60},
    "wall": {"control_boundary": lambda x: x[0] > SIDE - 1e-6},
    "wells": {"wells": [[90.0, 100.0], [200.0, 130.0], [140.0, 220.0]]},
    "sensors": {"sensors": [[80.0, 90.0], [210.0, 140.0], [150.0, 230.0]]},
}
SOLVERS = {
    "direct": lambda problem: lodocp.FineSolver(problem, "direct"),
    "multigrid": lambda problem: lodocp.FineSolver(problem, rtol=0.01),
    "multiscale": lodocp.MultiscaleSolver,
}


def in_pit(x):
    return np.hypot(x[0] - 170, x[1] - 160) < 35


class Dewatering:
    """A pit in an aquifer must be drawn down, by pumps of a limited rate, at the least drawdown.

    The head falls everywhere as any pump takes more, so the pumps at their limit show the reach.
    """

    def __init__(self, control, cells=32, head=0.0, weight=1e-3, comm=COMM):
        logarithm = np.random.default_rng(cells).uniform(-5, -3, (8, 8))
        field = lodocp.Raster(10**logarithm, [(0, SIDE), (0, SIDE)])
        mesh = lodocp.mesh_of(field, cells // 8, comm)
        data = {"dirichlet": lambda x: x[0] < 1e-6, "boundary_values": head} | CONTROLS[control]
        self.bounds = (-2e-8 if control != "wells" else -1e-3, 0.0)
        direct = lodocp.FineSolver(lodocp.ControlProblem(mesh, field, 1.0, **data), "direct")
        points, self._lowest = gathered(direct.solve_state(self.bounds[0]))
        self.head = head
        self.reach = head - self._lowest[in_pit(points.T)].max()
        # At the weight 1, drawdown and pumping cost about the same.
        gain = self.reach / self.bounds[0] * (SIDE if control == "wells" else 1)
        self.problem = lodocp.ControlProblem(mesh, field, weight * gain**2, **data)

    def ceiling(self, share):
        return lambda x: np.where(in_pit(x), self.head - share * self.reach, np.inf)

    def solve(self, solver, share):
        limits = {"bounds": self.bounds, "state_bounds": (None, self.ceiling(share))}
        return solver.solve(self.head, **limits)
