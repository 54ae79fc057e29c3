"""Measure how near the passes of a batch run to the memory's bandwidth.

    ./run python benchmarks/bandwidth.py [--data DIR] [CASE]

A pass is charged with reading each of its arrays once, and with writing what it changes.
"""

import argparse
import time
from collections import Counter
from collections.abc import Iterable
from typing import Any
from unittest import mock

from timing import median  # isort: skip

import numpy as np
from problems import make_case

import lodocp
from lodocp.compilers.c_library import CLibrary

# For each pass: its name in the table, and the argument that it both reads and writes.
PASSES = {
    "form_load": ("loads", None),
    "to_cells": ("the initial guess", None),
    "from_cells": ("the initial guess", None),
    "residual": ("residual", None),
    "sweep_forward": ("the cycle", None),
    "restrict_residual": ("the cycle", 3),
    "add_correction": ("the cycle", 2),
    "sweep_backward": ("the cycle", 2),
    "measure": ("the step's norms", None),
    "advance": ("adding the step", 4),
}


def bytes_of(values: Iterable[Any]) -> int:
    """Return the size of the arrays among some values."""
    return sum(value.nbytes for value in values if isinstance(value, np.ndarray))


def sweep_bytes(name: str, arguments: tuple[Any, ...]) -> int:
    """Return what a part of the cycle reads of a level; see loops/multigrid/cycle.h."""
    arrays = arguments[0].arrays
    if name == "add_correction":
        return bytes_of(arrays)
    lower, upper = (starts.nbytes + starts[-1] @ [8, 12] for starts in (arrays[1], arrays[4]))
    if name == "restrict_residual":
        return upper + sweep_bytes("add_correction", arguments[1:])
    return lower + upper * (name == "sweep_backward") + arrays[7].nbytes


def traffic(name: str, arguments: tuple[Any, ...]) -> int:
    """Return the least bytes that a call has to move."""
    group, changed = PASSES[name]
    moved = bytes_of(arguments)
    moved += 0 if changed is None else arguments[changed].nbytes
    if group == "the cycle":
        return moved + sweep_bytes(name, arguments)
    if name == "advance":  # The steps go by address, and each is half the size of the iterate.
        return moved + arguments[1] * arguments[4].nbytes // 2
    arrays = arguments[0].arrays
    if name == "measure":
        moved += arguments[1] * arrays[0] * 64
    arrays = arrays[:3] if name == "form_load" else arrays
    return moved + bytes_of({id(a): a for a in arrays}.values())


def main() -> None:
    """Print the passes, beside the rate at which NumPy adds one large array to another."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="oscillatory-1024")
    parser.add_argument("--data", metavar="DIR", help="the folder of the public fields")
    options = parser.parse_args()
    case, times, sizes, call = (
        make_case(options.case, options.data),
        Counter(),
        Counter(),
        CLibrary.call,
    )
    solver = lodocp.MultiscaleSolver(case.problem())
    targets = case.targets(solver.problem.function_space.tabulate_dof_coordinates(), 8)

    def timed(library: CLibrary, name: str, *arguments: Any) -> None:
        started = time.perf_counter()
        call(library, name, *arguments)
        if name in PASSES:
            times[PASSES[name][0]] += time.perf_counter() - started
            sizes[PASSES[name][0]] += traffic(name, arguments)

    solver.solve_many(targets)
    with mock.patch.object(CLibrary, "call", timed):
        for _ in range(10):
            solver.solve_many(targets)
    a, b = np.ones((2, 2**25))
    bandwidth = 3 * a.nbytes / median(lambda: np.add(a, b, out=a))
    print(f"The memory's bandwidth is {bandwidth / 1e9:.3g} GB/s.")
    print("| pass | ms a target | GB/s | of the bandwidth |\n| --- | --- | --- | --- |")
    times["all"], sizes["all"] = times.total(), sizes.total()
    for name, spent in times.items():
        rate = sizes[name] / spent
        print(f"| {name} | {spent / 0.08:.2g} | {rate / 1e9:.3g} | {rate / bandwidth:.0%} |")


if __name__ == "__main__":
    main()
