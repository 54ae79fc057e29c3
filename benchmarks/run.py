"""Measure lodocp against its peers in one run, on one thread each; print a table and JSON.

    ./run python benchmarks/run.py [--spe10 layer85.txt] [GROUP...]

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
GROUPS = ("A", "B", "C", "D", "E", "schwarz", "constrained")


class Session:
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

    def peer(self, case: str) -> dict[str, float]:
        """Return, for each figure, the better of MUMPS and SuperLU."""
        mumps = self.job("peer", case, kind="Mumps", batches=case in "AB")
        # In 3D SuperLU is stopped as soon as it has lost.
        limit = math.ceil(mumps["offline"]) if case == "C" else 0
        superlu = self.job("peer", case, kind="SuperLU", batches=case in "AB", limit=limit)
        return {key: min(value, superlu.get(key, value)) for key, value in mumps.items()}

    def ours(self, case: str) -> dict[str, Any]:
        """Return the default solver's figures."""
        return self.job("multiscale", case, batches=case in "AB", budget=45 if case == "B" else 10)


def ratio(
    name: str, top: float, bottom: float, relation: str, target: float | None, unit: str = "s"
) -> Row:
    """Return a row of the table."""
    return name, top / bottom, relation, target, f"{top:.3g} / {bottom:.3g} {unit}".strip()


def case_rows(session: Session, case: str) -> Iterator[Row]:
    """Yield the comparisons of one case with its peer."""
    peer, ours = session.peer(case), session.ours(case)
    if not math.isclose(peer["control_norm"], ours["control_norm"], rel_tol=1e-4):
        raise SystemExit(f"Case {case}: the peer and lodocp solve different problems.")
    most = {"A": 2, "B": 1, "C": 0.4}.get(case)
    yield ratio(
        f"{case}: offline / peer's factorization", ours["offline"], peer["offline"], "<=", most
    )
    yield ratio(f"{case}: energy error / ideal", ours["error"], ours["ideal_error"], "<=", 1.1, "")
    most = 1 if case in "BC" else None
    yield ratio(f"{case}: peak memory / peer's", ours["memory"], peer["memory"], "<=", most, "GB")
    yield ratio(
        f"{case}: one target, speed-up", peer["one"], ours["one"], ">=", 4 if case in "AB" else None
    )
    if case in "AB":
        yield ratio(f"{case}: 128 targets, speed-up", peer["batch"], ours["batch"], ">=", 8)
        yield ratio(
            f"{case}: 1024 coarse targets, speed-up", peer["batch"], ours["coarse"], ">=", 200
        )
        yield ratio(
            f"{case}: the same, first call", peer["batch"], ours["coarse_first"], ">=", None
        )
        fine = session.job("fine", case, batches=True)
        for key in ("offline", "one", "batch"):
            yield ratio(f"{case}: FineSolver / peer, {key}", fine[key], peer[key], "<=", 1.3)


def rows(session: Session, group: str) -> Iterator[Row]:
    """Yield the rows of one group."""
    if group in ("A", "B", "C", "D"):
        yield from case_rows(session, group)
    if group == "B":
        one, small = session.ours("B"), session.ours("A")
        two = session.job("multiscale", "B", ranks=2, budget=30)
        yield ratio("B: offline, speed-up on 2 ranks", one["offline"], two["offline"], ">=", 1.7)
        yield ratio(
            "B: peak memory a rank, 2 ranks / 1", two["memory"], one["memory"], "<=", 0.65, "GB"
        )
        yield ratio("B / A: offline", one["offline"], small["offline"], "<=", 16)
        yield ratio("B / A: peak memory", one["memory"], small["memory"], "<=", 16, "GB")
        gamg = session.job("multigrid", "B", error=one["refined_error"])
        yield ratio(
            "B: rtol=1e-3, speed-up over MINRES with GAMG", gamg["one"], one["refined"], ">=", 5
        )
    if group == "E":
        ours = session.ours("E")
        yield "E: peak memory, GB", ours["memory"], "<=", 20, f"built in {ours['offline']:.3g} s"
        yield ratio("E: energy error / ideal", ours["error"], ours["ideal_error"], "<=", 1.1, "")
    if group == "schwarz":
        # Case H has the mesh, and so the factorization, of case A.
        ours, peer = session.job("multiscale", "H", method="schwarz", steps=9), session.peer("A")
        yield ratio(
            "H: schwarz, 9 steps / peer's factorization", ours["offline"], peer["offline"], "<=", 30
        )
        yield ratio(
            "H: its energy error / ideal", ours["error"], ours["ideal_error"], "<=", 1.1, ""
        )
    if group == "constrained":
        x = session.job("constrained", "A")
        yield ratio(
            "A: bounded solve, speed-up", x["fine_bounded"], x["multiscale_bounded"], ">=", 20
        )
        sweep = x["offline"] + x["multiscale_sweep"]
        yield ratio("A: 30 gammas with the build, speed-up", x["fine_sweep"], sweep, ">=", 10)
        yield ratio("A: decoupled / coupled build", x["offline"], x["coupled"], "<=", 1)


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
    parser.add_argument("--spe10", metavar="FILE", help="layer 85 of SPE10, which group D needs")
    parser.add_argument("--quick", action="store_true", help="tiny meshes, to try the benchmark")
    options = parser.parse_args()
    groups = options.groups or [group for group in GROUPS if group != "D" or options.spe10]
    if set(groups) - set(GROUPS) or ("D" in groups and not options.spe10):
        parser.error(f"the groups are {', '.join(GROUPS)}, and D needs --spe10")

    session = Session(options.spe10, options.quick)
    table = [row for group in groups for row in rows(session, group)]
    print("| figure | measured | from | target |\n| --- | --- | --- | --- |")
    for name, value, relation, target, detail in table:
        met = target is None or (value <= target if relation == "<=" else value >= target)
        goal = "" if target is None else f"{relation} {target:g}{'' if met else ', **missed**'}"
        print(f"| {name} | {float(f'{value:.3g}'):g} | {detail} | {goal} |")
    ratios = {name: value for name, value, *_ in table}
    print(json.dumps({"machine": machine(), "ratios": ratios, "figures": session.figures}))


if __name__ == "__main__":
    main()
