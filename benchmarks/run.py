"""Measure lodocp against its peers in one run, on one thread each; print a table and JSON.

    ./run python benchmarks/run.py [--data DIR] [--hypre PYTHON] [GROUP...]

docs/performance.md describes the cases and the method.
"""

import argparse
import json
import math
import operator
import os
import platform
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psutil
import scipy.linalg  # noqa: F401  (loads the BLAS that is to be named)
import threadpoolctl

Row = tuple[str, float, str, float | None, str]
Figures = dict[str, Any]
# The goals: the speed-up in a batch with `out=` and for one target, and the build over a
# factorization.
SMALL = {
    "oscillatory-320": (6, 2.5, 2),
    "oscillatory-1024": (6, 3, 1.2),
    "spe10-layer": (5, 1.5, 4),
    "random-48": (5, 1.5, 0.7),
    "triangles-100k": (5, None, 4),
    "tetrahedra-100k": (5, None, 2),
}
# The cases that no direct solver fits, with the goal for the speed-up in a batch.
LARGE = {"spe10": 8, "electrode-100": 4}
GROUPS = (*SMALL, *LARGE, "egg", "growth", "gmsh-growth", "constrained", "memory")
NEED_DATA = {"spe10-layer", *LARGE}
RELATIONS = {"<=": operator.le, ">=": operator.ge, ">": operator.gt}
DIRECT = ("Pardiso", "MumpsLU", "Mumps", "SuperLU")
HAS_MKL = any(Path(sys.prefix, "lib").glob("libmkl_rt.so*"))
COARSE_TARGETS, WITH_COARSE_TARGETS = 10_000, {"oscillatory-320", "oscillatory-1024", "spe10-layer"}


class Jobs:
    """Runs each job once, and keeps all figures."""

    def __init__(self, data: str | None, hypre: str | None, quick: bool) -> None:
        self._common, self._hypre = [data, quick], hypre
        self.figures: dict[str, Figures] = {}

    def job(self, job: str, case: str, ranks: int = 1, **settings: Any) -> Figures:
        """Return a job's figures; none if it ran into its time limit."""
        words = [
            case,
            job,
            settings.get("kind") or str(settings.get("count", "")),
            ranks > 1 and f"on {ranks} ranks",
        ]
        key = " ".join(filter(None, words))
        if key not in self.figures:
            command = ["mpirun", "-n", str(ranks)] * (ranks > 1) + [sys.executable]
            command += [
                str(Path(__file__).with_name("jobs.py")),
                json.dumps([job, case, settings, *self._common]),
            ]
            threads = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "OPENBLAS", "MKL")}
            done = subprocess.run(
                command, env=os.environ | threads, stdout=subprocess.PIPE, text=True
            )
            if done.returncode != -signal.SIGALRM:
                done.check_returncode()
            self.figures[key] = json.loads(done.stdout.splitlines()[-1]) if done.stdout else {}
            print(key, json.dumps(self.figures[key]), file=sys.stderr, flush=True)
        return self.figures[key]

    def direct(self, case: str) -> dict[str, Figures]:
        """Return the figures of each direct solver. A long SuperLU is stopped once it has lost."""
        found: dict[str, Figures] = {}
        for kind in DIRECT[not HAS_MKL :]:
            best = min((figures["offline"] for figures in found.values()), default=0)
            limit = math.ceil(5 * best) if kind == "SuperLU" and best > 3 else 0
            if figures := self.job("peer", case, kind=kind, count=64, limit=limit):
                found[kind] = figures
        return found

    def boomeramg(self, case: str) -> dict[str, Figures]:
        """Return the figures of the multigrid peer under its name, if it is at hand."""
        if self._hypre is None:
            return {}
        errors = ["one"] if case in LARGE else ["one", "tight"]
        return {"BoomerAMG": self.job("boomeramg", case, python=self._hypre, errors=errors)}

    def ours(self, case: str, kind: str = "multiscale", ranks: int = 1) -> Figures:
        """Return the figures of one of lodocp's solvers."""
        coarse = kind == "multiscale" and case in WITH_COARSE_TARGETS
        count = 64 if case in SMALL else 16
        return self.job("ours", case, ranks, kind=kind, count=count, coarse=coarse)


def ratio(
    name: str, top: float, bottom: float, relation: str, target: float | None, unit: str = "s"
) -> Row:
    """Return a row of the table."""
    return name, top / bottom, relation, target, f"{top:.3g} / {bottom:.3g} {unit}".strip()


def error_row(name: str, ours: Figures, peers: dict[str, Figures]) -> Row:
    """Return the row of a solver's error, after checking that its peers solve the same problem."""
    for kind, figures in peers.items():
        if not math.isclose(figures["control_norm"], ours["control_norm"], rel_tol=1e-4):
            raise SystemExit(f"{name}: {kind} and lodocp solve different problems.")
    steps = f"{ours['steps']} step(s); {ours['tight_steps']} to 1e-6"
    return f"{name}: largest error", ours["error"], "<=", 0.01, steps


def best(peers: dict[str, Figures], key: str) -> tuple[float, str]:
    """Return the least figure that any peer has, and that peer."""
    return min((figures[key], kind) for kind, figures in peers.items() if key in figures)


def small_rows(jobs: Jobs, case: str) -> Iterator[Row]:
    """Yield the comparisons of one case with the best peer for each figure."""
    direct, ours, cycle = jobs.direct(case), jobs.ours(case), jobs.ours(case, "multigrid")
    peers, (in_batch, alone, build) = direct | jobs.boomeramg(case), SMALL[case]
    yield error_row(case, ours, peers)
    time, kind = best(peers, "batch")
    yield ratio(f"{case}: in a batch, speed-up over {kind}", time, ours["batch"], ">=", 4)
    time, kind = best(peers, "streamed")
    name = f"{case}: in a batch with out=, speed-up over {kind}"
    yield ratio(name, time, ours["streamed"], ">=", in_batch)
    time, kind = best(peers, "one")
    yield ratio(f"{case}: one target, speed-up over {kind}", time, ours["one"], ">=", alone)
    time, kind = best(direct, "offline")
    yield ratio(f"{case}: build / factorization by {kind}", ours["offline"], time, "<=", build)
    size, kind = best(direct, "memory")
    yield ratio(f"{case}: memory / that of {kind}", ours["first_memory"], size, "<=", None, "GB")
    if "BoomerAMG" in peers:
        name = f"{case}: rtol=1e-6, speed-up over BoomerAMG"
        yield ratio(name, peers["BoomerAMG"]["tight"], ours["tight"], ">=", None)
    if "coarse" in ours:
        # A peer solves for each coarse function, and then needs one product for each target.
        form = jobs.job("quadratic_form", case)
        time, kind = min(
            (figures["offline"] + form["vertices"] * figures["batch"] + form["products"], kind)
            for kind, figures in peers.items()
        )
        name = f"{case}: {COARSE_TARGETS:,} coarse costs with the build, speed-up over {kind}"
        yield ratio(name, time, ours["offline"] + ours["coarse"], ">=", None)

    name = f"{case}, FineSolver"
    yield error_row(name, cycle, peers)
    yield ratio(f"{name}: cycles / those from the space", cycle["steps"], ours["steps"], ">", 1, "")
    time, kind = min((figures["offline"] + figures["one"], kind) for kind, figures in peers.items())
    yield ratio(f"{name}: first answer / that of {kind}", cycle["first_answer"], time, "<=", None)
    time, kind = best(peers, "batch")
    yield ratio(f"{name}: in a batch, speed-up over {kind}", time, cycle["batch"], ">=", None)


def large_rows(jobs: Jobs, case: str) -> Iterator[Row]:
    """Yield the comparisons of both solvers with BoomerAMG, and with themselves on 2 ranks."""
    peers = jobs.boomeramg(case)
    for kind, solver, first, most, memory in (
        ("multigrid", "FineSolver", "first_answer", 1.2, 4),
        ("multiscale", "MultiscaleSolver", "offline", 20, 10),
    ):
        one, two, name = jobs.ours(case, kind), jobs.ours(case, kind, 2), f"{case}, {solver}"
        yield error_row(name, one, peers)
        for peer in peers.values():
            what = f"{name}: {'build' if first == 'offline' else 'first answer'}"
            what += " / BoomerAMG's first answer"
            yield ratio(what, one[first], peer["first_answer"], "<=", most)
            what = f"{name}: in a batch, speed-up over BoomerAMG"
            yield ratio(what, peer["batch"], one["batch"], ">=", LARGE[case])
        detail = f"{one['first_memory']:.3g} up to the first answer"
        yield f"{name}: peak memory, GB", one["memory"], "<=", memory, detail
        for key, what in (("offline", "set-up"), ("one", "one target"), ("batch", "in a batch")):
            yield ratio(f"{name}: {what}, speed-up on 2 ranks", one[key], two[key], ">=", 1.5)
        what = f"{name}: in a batch with out=, speed-up on 2 ranks"
        yield ratio(what, one["streamed"], two["streamed"], ">=", 1.5)
        what = f"{name}: peak memory a rank, 2 ranks / 1"
        yield ratio(what, two["memory"], one["memory"], "<=", 0.65, "GB")


def deck_rows(jobs: Jobs) -> Iterator[Row]:
    """Yield the time from a deck to its result, over that of the best factorization alone."""
    direct = jobs.direct("egg")
    time, peer = best(direct, "offline")
    for kind, solver in (("multiscale", "MultiscaleSolver"), ("multigrid", "FineSolver")):
        yield error_row(f"egg, {solver}", jobs.ours("egg", kind), direct)
        whole = jobs.job("from_file", "egg", kind=kind)["whole"]
        yield ratio(
            f"egg, {solver}: file to result / factorization by {peer}", whole, time, "<=", 10
        )


def tenfold_rows(jobs: Jobs, small: str, large: str) -> Iterator[Row]:
    """Yield how the costs grow with ten times the cells."""
    few, many, name = jobs.ours(small), jobs.ours(large), f"{large} / {small}"
    yield ratio(f"{name}: nodes", many["nodes"], few["nodes"], "<=", None, "")
    for key, what in (("offline", "build"), ("one", "one target"), ("batch", "in a batch")):
        yield ratio(f"{name}: {what}", many[key], few[key], "<=", 14)
    yield ratio(f"{name}: memory", many["first_memory"], few["first_memory"], "<=", 14, "GB")


def gmsh_growth_rows(jobs: Jobs) -> Iterator[Row]:
    """Yield the growth on unstructured meshes."""
    for cells in ("triangles", "tetrahedra"):
        yield from tenfold_rows(jobs, f"{cells}-100k", f"{cells}-1000k")


def growth_rows(jobs: Jobs) -> Iterator[Row]:
    """Yield the growth on boxes, and that of the build with cells of aspect 1000."""
    yield from tenfold_rows(jobs, "oscillatory-320", "oscillatory-1024")
    yield from tenfold_rows(jobs, "random-48", "random-102")
    flat, square = jobs.ours("stretched-320"), jobs.ours("oscillatory-320")
    yield error_row("stretched-320", flat, {})
    yield ratio(
        "stretched-320 / oscillatory-320: build", flat["offline"], square["offline"], "<=", 3
    )


def constrained_rows(jobs: Jobs) -> Iterator[Row]:
    """Yield the speed-ups over FineSolver's factorizations, for bounds and for a sweep in gamma."""
    x = jobs.job("constrained", "oscillatory-320")
    yield "a bounded solve: largest error", x["error"], "<=", 0.01, ""
    name = "a bounded solve, speed-up over factoring"
    yield ratio(name, x["direct_bounded"], x["multiscale_bounded"], ">=", 15)
    name = "30 gammas with the build, speed-up over factoring"
    yield ratio(name, x["direct_sweep"], x["multiscale_offline"] + x["multiscale_sweep"], ">=", 9)


def memory_rows(jobs: Jobs) -> Iterator[Row]:
    """Yield how the memory of a batch with `out=` grows with the number of targets."""
    few, many = (jobs.job("many", "oscillatory-320", count=n)["memory"] for n in (16, 1000))
    yield ratio("memory with out=, 1,000 targets / 16", many, few, "<=", 1.2, "GB")


def rows(jobs: Jobs, group: str) -> Iterator[Row]:
    """Return the rows of one group."""
    if group not in SMALL | LARGE:
        growth = {"growth": growth_rows, "gmsh-growth": gmsh_growth_rows}
        others = {"egg": deck_rows, "constrained": constrained_rows, "memory": memory_rows}
        return (growth | others)[group](jobs)
    return small_rows(jobs, group) if group in SMALL else large_rows(jobs, group)


def machine() -> dict[str, Any]:
    """Describe the hardware and the BLAS."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(": ")[1] for line in lines if line.startswith("model name")]
    pools = threadpoolctl.threadpool_info()
    return {
        "processor": models[0] if models else platform.processor(),
        "cores": os.cpu_count(),
        "memory_gb": round(psutil.virtual_memory().total / 1e9),
        "blas": [f"{p['internal_api']} {p['version']} ({p.get('architecture')})" for p in pools],
    }


def main() -> None:
    """Run the chosen groups."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=", ".join(GROUPS))
    parser.add_argument("--data", metavar="DIR", help="the folder of the public fields")
    parser.add_argument("--hypre", metavar="PYTHON", help="an interpreter whose PETSc has hypre")
    parser.add_argument("--quick", action="store_true", help="tiny meshes, to try the benchmark")
    options = parser.parse_args()
    groups = options.groups or [name for name in GROUPS if options.data or name not in NEED_DATA]
    if set(groups) - set(GROUPS) or (NEED_DATA & set(groups) and not options.data):
        parser.error(f"the groups are {', '.join(GROUPS)}; those of public fields need --data")

    jobs = Jobs(options.data, options.hypre, options.quick)
    table = [row for group in groups for row in rows(jobs, group)]
    print("| figure | measured | from | target |\n| --- | --- | --- | --- |")
    for name, value, relation, target, detail in table:
        met = target is None or RELATIONS[relation](value, target)
        goal = "" if target is None else f"{relation} {target:g}{'' if met else ', **missed**'}"
        print(f"| {name} | {float(f'{value:.3g}'):g} | {detail} | {goal} |")
    if not HAS_MKL:
        print("PARDISO is not among the peers: install the extra `benchmark` for it.")
    if not options.hypre:
        print("BoomerAMG is not among the peers: give --hypre for it.")
    ratios = {name: value for name, value, *_ in table}
    print(json.dumps({"machine": machine(), "ratios": ratios, "figures": jobs.figures}))


if __name__ == "__main__":
    main()
