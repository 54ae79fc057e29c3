"""Measure lodocp against its peers in one run, on one thread each; print a table and JSON.

    ./run python benchmarks/run.py [--spe10 model2.npz] [GROUP...]

docs/performance.md describes the cases and the method.
"""

import argparse
import json
import math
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
GROUPS = ("A", "B", "C", "D", "F", "constrained")
DIRECT = ("Pardiso", "MumpsLU", "Mumps", "SuperLU")
HAS_MKL = any(Path(sys.prefix, "lib").glob("libmkl_rt.so*"))
BATCH, COARSE_TARGETS = 64, 10_000


class Jobs:
    """Runs each job once, and keeps all figures."""

    def __init__(self, spe10: str | None, quick: bool) -> None:
        self._common = [spe10, quick]
        self.figures: dict[str, dict[str, Any]] = {}

    def job(self, job: str, case: str, ranks: int = 1, **settings: Any) -> dict[str, Any]:
        """Return a job's figures; none if it ran into its time limit."""
        key = " ".join([case, settings.get("kind", job), *[f"on {ranks} ranks"] * (ranks > 1)])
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

    def direct(self, case: str) -> dict[str, dict[str, float]]:
        """Return the figures of each direct solver. In 3D SuperLU is stopped once it has lost."""
        found: dict[str, dict[str, float]] = {}
        for kind in DIRECT[not HAS_MKL :]:
            best = min((figures["offline"] for figures in found.values()), default=0)
            limit = math.ceil(5 * best) if (case, kind) == ("C", "SuperLU") else 0
            if figures := self.job("peer", case, kind=kind, count=self.batch(case), limit=limit):
                found[kind] = figures
        return found

    def batch(self, case: str) -> int:
        """Return how many targets a case solves together."""
        return 1 if case == "C" else BATCH

    def ours(self, case: str) -> dict[str, Any]:
        """Return the default solver's figures."""
        return self.job("multiscale", case, count=self.batch(case))


def ratio(
    name: str, top: float, bottom: float, relation: str, target: float | None, unit: str = "s"
) -> Row:
    """Return a row of the table."""
    return name, top / bottom, relation, target, f"{top:.3g} / {bottom:.3g} {unit}".strip()


def case_rows(jobs: Jobs, case: str) -> Iterator[Row]:
    """Yield the comparisons of one case with the best peer for each figure."""
    direct, ours = jobs.direct(case), jobs.ours(case)
    for kind, figures in direct.items():
        if not math.isclose(figures["control_norm"], ours["control_norm"], rel_tol=1e-5):
            raise SystemExit(f"Case {case}: {kind} and lodocp solve different problems.")
    errors = {"one": ours["error"], "tight": ours["tight_error"]}
    gamg = jobs.job("multigrid", case, errors=errors)
    peers = direct | {"GAMG": {"one": gamg["one"], "batch": gamg["one"]}}

    def best(key: str) -> tuple[float, str]:
        return min((figures[key], kind) for kind, figures in peers.items() if key in figures)

    yield f"{case}: largest error", ours["error"], "<=", 0.015, f"{ours['iterations']} step(s)"
    (time, kind), most = best("offline"), {"A": 2, "B": 1.5, "C": 2, "D": 4}[case]
    yield ratio(f"{case}: build / factorization by {kind}", ours["offline"], time, "<=", most)
    (size, kind), most = best("memory"), 1.5 if case in "BC" else None
    yield ratio(f"{case}: peak memory / that of {kind}", ours["memory"], size, "<=", most, "GB")
    yield ratio(
        f"{case}: memory of the build, estimated / taken",
        ours["estimated"],
        ours["taken"],
        "<=",
        None,
        "GB",
    )
    (time, kind), least = best("one"), 1.5 if case == "C" else 3
    yield ratio(f"{case}: one target, speed-up over {kind}", time, ours["one"], ">=", least)
    yield ratio(f"{case}: the same, first call", time, ours["first"], ">=", None)
    least = 5 if case in "BC" else None
    yield ratio(f"{case}: rtol=1e-6, speed-up over GAMG", gamg["tight"], ours["tight"], ">=", least)
    if case != "C":
        time, kind = best("batch")
        yield ratio(f"{case}: {BATCH} targets, speed-up over {kind}", time, ours["batch"], ">=", 4)
        time, kind = min((f["offline"] + COARSE_TARGETS * f["batch"], k) for k, f in direct.items())
        name = f"{case}: {COARSE_TARGETS:,} coarse targets with the build, speed-up over {kind}"
        total = ours["offline"] + COARSE_TARGETS * ours["coarse"]
        yield ratio(name, time, total, ">=", {"A": 5, "B": 20, "D": 10}[case])


def fine_rows(jobs: Jobs, case: str) -> Iterator[Row]:
    """Yield the comparisons of FineSolver with MUMPS and SuperLU, and with itself on 2 ranks."""
    own, two = (jobs.job("fine", case, ranks, count=BATCH) for ranks in (1, 2))
    free = [figures for kind, figures in jobs.direct(case).items() if kind != "Pardiso"]
    for key in ("offline", "one"):
        name = f"{case}: FineSolver / the best of MUMPS and SuperLU, {key}"
        yield ratio(name, own[key], min(figures[key] for figures in free), "<=", 1.3)
    yield ratio(f"{case}: FineSolver's batch, 2 ranks / 1", two["batch"], own["batch"], "<=", 1)


def large_rows(jobs: Jobs) -> Iterator[Row]:
    """Yield the figures of case F on 2 ranks, and those of GAMG on one."""
    ours, gamg = jobs.job("large", "F", ranks=2), jobs.job("multigrid", "F", errors={"one": 0.01})
    if "refused" in ours:
        yield "F: build, s", math.inf, "<=", 3600, ours["refused"]
    else:
        yield "F: build, s", ours["offline"], "<=", 3600, f"one target in {ours['one']:.3g} s"
        yield "F: peak memory, GB", ours["memory"], "<=", 20, ""
        yield "F: largest error", ours["error"], "<=", 0.01, ""
    detail = f"{gamg['one_steps']} steps, after a set-up of {gamg['setup']:.3g} s"
    detail += f"; judged against a run with the residual {gamg['residual']:.0e}"
    yield "F: one target to 1% by GAMG, s", gamg["one"], "<=", None, detail


def rows(jobs: Jobs, group: str) -> Iterator[Row]:
    """Yield the rows of one group."""
    if group in "ABCD":
        yield from case_rows(jobs, group)
    if group in "AC":
        yield from fine_rows(jobs, group)
    if group == "F":
        yield from large_rows(jobs)
    if group == "B":
        one, small, two = jobs.ours("B"), jobs.ours("A"), jobs.job("multiscale", "B", ranks=2)
        yield ratio("B: build, speed-up on 2 ranks", one["offline"], two["offline"], ">=", 1.7)
        name = "B: peak memory a rank, 2 ranks / 1"
        yield ratio(name, two["memory"], one["memory"], "<=", 0.65, "GB")
        yield ratio("B / A: build", one["offline"], small["offline"], "<=", 16)
        yield ratio("B / A: peak memory", one["memory"], small["memory"], "<=", 16, "GB")
    if group == "constrained":
        x = jobs.job("constrained", "A")
        yield "A: bounded solve, largest error", x["error"], "<=", 0.015, ""
        name = "A: bounded solve, speed-up over FineSolver"
        yield ratio(name, x["fine_bounded"], x["multiscale_bounded"], ">=", 10)
        name = "A: 30 gammas with the build, speed-up over FineSolver"
        yield ratio(name, x["fine_sweep"], x["offline"] + x["multiscale_sweep"], ">=", 10)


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
    parser.add_argument("--spe10", metavar="FILE", help="SPE10 as kx and kz, for D and F")
    parser.add_argument("--quick", action="store_true", help="tiny meshes, to try the benchmark")
    options = parser.parse_args()
    groups = options.groups or [group for group in GROUPS if group not in "DF" or options.spe10]
    if set(groups) - set(GROUPS) or ({"D", "F"} & set(groups) and not options.spe10):
        parser.error(f"the groups are {', '.join(GROUPS)}, and D and F need --spe10")

    jobs = Jobs(options.spe10, options.quick)
    table = [row for group in groups for row in rows(jobs, group)]
    print("| figure | measured | from | target |\n| --- | --- | --- | --- |")
    for name, value, relation, target, detail in table:
        met = target is None or (value <= target if relation == "<=" else value >= target)
        goal = "" if target is None else f"{relation} {target:g}{'' if met else ', **missed**'}"
        print(f"| {name} | {float(f'{value:.3g}'):g} | {detail} | {goal} |")
    if not HAS_MKL:
        print("PARDISO is not among the peers: install the extra `benchmark` for it.")
    ratios = {name: value for name, value, *_ in table}
    print(json.dumps({"machine": machine(), "ratios": ratios, "figures": jobs.figures}))


if __name__ == "__main__":
    main()
