"""What each solver is expected to take for a job, in time and in memory.

The laws come from the cost model in docs/performance.md. Only the ratios of the times matter.
benchmarks/choice.py measures the constants' cases, and how good the resulting choice is.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from lodocp.loops import LANES
from lodocp.memory import memory_at_hand
from lodocp.problem.fine import FineProblem
from lodocp.solvers.request import Request, checked_rtol
from lodocp.systems.assembled import cycle_bytes
from lodocp.systems.direct import least_factor_bytes
from lodocp.systems.in_time.solver import BYTES_A_NODE_AND_STEP
from lodocp.systems.tolerance import DEFAULT_RTOL

# About how many different systems a target takes with inequalities, or in a search for gamma.
_SYSTEMS = 6


class _Rates(NamedTuple):
    """Microseconds for each fine node, in one dimension.

    Attributes:
        coarsening: The set-up of the cycle.
        step: A step for one target by itself.
        lane: A step for one target in a batch.
        build: The multiscale space, at moderate contrast.
        saved: The steps that a solve saves by starting there; not a time.
        factor: A factorization at 100,000 nodes.
        growth: The power of the nodes by which that grows, for each node.
        solve: A solve with the factors for one target by itself, at 100,000 nodes.
        column: A solve with the factors for one target in a batch, at 100,000 nodes.
    """

    coarsening: float
    step: float
    lane: float
    build: float
    saved: float
    factor: float
    growth: float
    solve: float
    column: float


# By dimension, fitted to the times that benchmarks/choice.py prints on one rank.
_RATES = {
    1: _Rates(1.2, 0.046, 0.016, 5.0, 2.5, 1.5, 0.0, 0.05, 0.05),
    2: _Rates(1.3, 0.046, 0.016, 6.0, 2.7, 6.5, 0.3, 0.22, 0.19),
    3: _Rates(6.0, 0.14, 0.042, 40.0, 2.0, 320.0, 1.0, 2.8, 0.55),
}
# In 3D, a space has many eigenfunctions if the stiffness jumps by this factor across this share of
# the fine cells. They make its build this many times as long, and it saves so many times fewer
# steps. A scan of a battery's electrode is such a case.
_JUMP = 30
_JUMPING_SHARE = 0.1
_SLOWED = 2
# With more than this share of its nodes fixed, a domain is so thin that the cycle needs no initial
# guess.
_THIN = 0.2
# With a flow, the space saves a cycle only below this mean cell Peclet number. From a number of 1
# on, the cycle takes this many times as long, and a factorization of the real, unsymmetric system
# takes so many times as long at any number. benchmarks/flow.py measures all three.
_WEAK_FLOW = 0.03
_CYCLE_WITH_FLOW = 3.0
_FACTORS_WITH_FLOW = 4.0
# In time, a step in a cycle takes this many times as long as a target in a batch. The start in the
# space saves so many cycles, less its own time. benchmarks/in_time.py measures both.
_TIME_STEP = 1.3
_SAVED_IN_TIME = 0.7
# The peak memory of a build, beside that of the cycle: bytes for each fine node, by dimension.
_BUILD_BYTES = {1: 1000, 2: 1500, 3: 4500}


class Size(NamedTuple):
    """What the costs of a problem depend on.

    Attributes:
        dimension: The dimension of the domain.
        nodes: The nodes of the fine mesh.
        simplex: Whether the cells are triangles or tetrahedra.
        memory: The bytes that all ranks together can still take.
        has_slow_modes: Whether a multiscale space would keep many.
        responses: The solves of the state equation that serve all targets, with wells or sensors.
        is_even: Whether the control and the observation both cover the domain.
        gains_from_space: Whether a multiscale space would save its solves some steps.
        steps: The time steps; 0 for a steady problem.
        peclet: Roughly the mean cell Peclet number, up to 1; None for a symmetric problem.
    """

    dimension: int
    nodes: int
    simplex: bool
    memory: float
    has_slow_modes: bool = False
    responses: int = 0
    is_even: bool = True
    gains_from_space: bool = True
    steps: int = 0
    peclet: float | None = None


class Job(NamedTuple):
    """The solves to come.

    Attributes:
        targets: The number of targets.
        rtol: The tolerance of each solve.
        systems: How many different linear systems each takes.
        in_batches: Whether they go to `solve_many`.
        may_build: Whether a multiscale space is among the choices.
    """

    targets: int = 1
    rtol: float = DEFAULT_RTOL
    systems: int = 1
    in_batches: bool = True
    may_build: bool = True


class Forecast(NamedTuple):
    """The time and the memory of one method: "multigrid", "direct" or "multiscale"."""

    method: str
    seconds: float
    bytes: float
    fits: bool


def job_of(targets: int, options: dict[str, Any]) -> Job:
    """Return the work of solving for some targets, one by one, with these keywords of `solve`."""
    known = ["misfit", "initial", *Request.keywords()]
    for name in sorted(options.keys() - known):
        raise TypeError(f"solve has no keyword {name!r}. It takes {', '.join(known)}.")
    rtol = checked_rtol(options.get("rtol")) or DEFAULT_RTOL
    request = Request(**{name: options.get(name) for name in Request.keywords()})
    is_bounded = any(map(request.gives, ("bounds", "state_bounds", "sparsity")))
    systems = _SYSTEMS ** (
        is_bounded + request.gives("total") + (options.get("misfit") is not None)
    )
    return Job(targets, rtol if rtol < 1 else 1e-10, systems, in_batches=False)


def size_of(fine: FineProblem) -> Size:
    """Return what the forecasts need to know of a problem. Collective."""
    hierarchy = fine.hierarchy
    comm = fine.comm
    # Without wells, each sensor takes two: its adjoint, and the state of that as a control.
    controls = len(fine.control.columns or ())
    responses = controls + len(fine.observation.columns or ()) * (1 if controls else 2)
    fixed = comm.allreduce(int(fine.boundary.nodes[: fine.halo.owned].sum())) / hierarchy.node_count
    peclet = None if fine.is_symmetric else _mean_peclet(fine)
    is_plain = fine.controlled_facets is None and (peclet or 0) < _WEAK_FLOW
    return Size(
        hierarchy.dimension,
        hierarchy.node_count,
        hierarchy.lattice.simplex,
        memory_at_hand(comm),
        hierarchy.dimension == 3 and _has_many_eigenfunctions(fine),
        responses,
        fine.acts_everywhere,
        not responses and is_plain and fixed < _THIN,
        peclet=peclet,
    )


def _mean_peclet(fine: FineProblem) -> float:
    """Return the skew entries of a(., .) over the energy's diagonal, in the mean. Collective."""
    operator = fine.matrices(fine.forms.operator)
    skew = abs(operator.entries[::37] - operator.transposed.entries[::37]).sum(axis=1) / 2
    numbers = np.minimum(skew / fine.energy.diagonal()[::37].sum(axis=1), 1)
    total, count = fine.comm.allreduce(np.array([numbers.sum(), len(numbers)]))
    return float(total / count)


def _rates(size: Size) -> _Rates:
    rates = _RATES[size.dimension]
    if size.peclet is None:
        return rates
    slowed = 1 + (_CYCLE_WITH_FLOW - 1) * size.peclet
    cycle = {name: slowed * getattr(rates, name) for name in ("coarsening", "step", "lane")}
    direct = {
        name: _FACTORS_WITH_FLOW * getattr(rates, name) for name in ("factor", "solve", "column")
    }
    return rates._replace(**cycle, **direct)


def _has_many_eigenfunctions(fine: FineProblem) -> bool:
    """Guess from a sample of the cells whether they have many eigenfunctions. Collective.

    Flat cells, which show as large positive links, have so many that the budget keeps none.
    """
    hierarchy = fine.hierarchy
    lattice = fine.hierarchy.lattice
    at_corners = hierarchy.summed_at_nodes(fine.energy.diagonal())[hierarchy.cell_dofs[::37]]
    jumps = at_corners.max(axis=1) > _JUMP * at_corners.min(axis=1)
    entries = fine.energy.of_blocks(slice(None, None, 37))
    is_link = lattice.rows != lattice.columns
    flat = np.maximum(entries[:, is_link], 0).sum(axis=1) > entries[:, ~is_link].sum(axis=1) / 2
    counts = fine.comm.allreduce(np.array([[x.sum(), x.size] for x in (jumps, flat)]))
    jumping, flattened = counts[:, 0] / counts[:, 1]
    return bool(jumping > _JUMPING_SHARE and flattened < 0.5)


def forecasts(size: Size, job: Job) -> list[Forecast]:
    """Return a forecast for each method. The methods that fit come first, the quickest in front."""
    cycle = cycle_bytes(size.dimension, size.nodes, size.simplex)
    cycle += BYTES_A_NODE_AND_STEP * size.nodes * size.steps * (not size.responses)
    needs = {
        "multigrid": cycle,
        "direct": 4 * least_factor_bytes(size.dimension, size.nodes),
        "multiscale": cycle + _BUILD_BYTES[size.dimension] * size.nodes,
    }
    found = [
        Forecast(method, 1e-6 * size.nodes * time, needs[method], needs[method] < size.memory)
        for method, time in (_in_time if size.steps else _microseconds)(size, job).items()
    ]
    return sorted(found, key=lambda each: (0, each.seconds) if each.fits else (1, each.bytes))


def _microseconds(size: Size, job: Job) -> dict[str, float]:
    """Return each method's time for a fine node."""
    rates = _rates(size)
    scale = size.nodes / 1e5
    factor = rates.factor * scale**rates.growth
    growth = scale ** (rates.growth / 3)
    if size.responses:  # Two share a complex column, which is solved to 1e-7 and then checked.
        columns = size.responses / 2
        cycles = (_steps(1e-7) + 2) * min(rates.step * columns, rates.lane * (columns + LANES / 2))
        return {
            "multigrid": rates.coarsening + cycles,
            "direct": factor + 2 * growth * rates.column * columns,
        }

    in_lanes = job.in_batches and job.systems == 1 and job.targets > 2
    step, solve = (rates.lane, rates.column) if in_lanes else (rates.step, rates.solve)
    solves = job.targets * job.systems
    steps = _steps(job.rtol)
    set_ups = 1 if job.systems == 1 else solves
    if not size.is_even:  # The system is real, of twice the size, and the cycle is slower on it.
        factor = 2 * factor
        steps = steps + 1
    multigrid = rates.coarsening * (1 + set_ups) / 2 + solves * step * (steps + 0.7)
    times = {"multigrid": multigrid, "direct": set_ups * factor + solves * growth * solve}
    if size.gains_from_space and job.may_build:
        slowed = _SLOWED if size.has_slow_modes else 1
        saved = rates.saved / slowed * (1 if size.is_even else 0.5)
        times["multiscale"] = multigrid + slowed * rates.build - job.targets * step * saved
    return times


def _in_time(size: Size, job: Job) -> dict[str, float]:
    """Return each method's time for a fine node, for a problem in time.

    A factorization of all steps at once is never the quickest. The solves for a reduced model are
    too few to pay for a space.
    """
    rates = _rates(size)
    if size.responses:
        return {
            "multigrid": rates.coarsening
            + size.responses * 2 * LANES * rates.lane * _steps(1e-5) / 2
        }
    cycle = size.steps * rates.lane * _TIME_STEP
    times = {
        "multigrid": 2 * rates.coarsening + job.targets * job.systems * cycle * _steps(job.rtol)
    }
    if size.gains_from_space and job.may_build:
        slowed = _SLOWED if size.has_slow_modes else 1
        saved = job.targets * cycle * _SAVED_IN_TIME / slowed * (1 if size.is_even else 0.5)
        times["multiscale"] = times["multigrid"] + slowed * rates.build - saved
    return times


def _steps(rtol: float) -> float:
    """Return about how many steps the cycle takes from zero."""
    return 1 - 1.5 * math.log10(rtol)
