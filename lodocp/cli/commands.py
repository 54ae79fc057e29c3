"""The subcommands. Each returns what is to be printed. All is collective."""

import math
import time
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

import lodocp
from lodocp.cli.inputs import Inputs, read_coefficient_field, saved_inputs, stated_inputs
from lodocp.cli.meshes import Meshing
from lodocp.cli.values import COMM
from lodocp.errors import positive, warn_user
from lodocp.io.atomic import writable
from lodocp.io.hdf5 import space_path
from lodocp.io.mesh import is_mesh_file
from lodocp.io.results import RESULT_SUFFIXES, Result, result_path, write_result
from lodocp.io.space_format import is_space_file, reading
from lodocp.multiscale.options import Options
from lodocp.parallel import collective
from lodocp.problem.control import data_of
from lodocp.solvers.bounds import checked_control_bounds, checked_state_bounds

Report = dict[str, Any]


def inspect(options: Namespace) -> Report:
    """Describe a field, a mesh or a saved space."""
    path = Path(options.file)
    if is_mesh_file(path):
        return _describe_mesh(path)
    if is_space_file(path):
        with collective(COMM), reading(path) as reader:
            cells = map(reader.cell, range(COMM.rank, len(reader.mesh["checksums"]), COMM.size))
            inactive = sum(int(np.sum(cell.get("cells/active", 1) == 0)) for cell in cells)
        header = reader.header
        summary = {
            "kind": "space",
            "version": reader.version,
            "coarse_cells": len(reader.mesh["checksums"]),
            "inactive_fine_cells": COMM.allreduce(inactive),
        }
        keys = ("cell_type", "refinement", "fine_nodes", "basis_functions", "gamma")
        return (
            summary
            | {key: header[key] for key in keys}
            | asdict(Options(**header["options"]))
            | (header["effort"] or {})
        )
    field = read_coefficient_field(options.file, options)
    grid = field.values.shape[-(field.dimension or 3) :]
    present = np.ones(grid, bool) if field.active is None else field.active
    active = present & field.values.reshape(-1, *grid).any(axis=0)
    values, rock = field.values[..., present], field.values[..., active]
    low, high = (float(values.min()), float(values.max())) if values.size else (None, None)
    report = {"kind": "field", "shape": list(field.values.shape), "dimension": field.dimension}
    return report | {
        "extent": field.extent,
        **({"spacing": field.spacing} if field.spacing else {}),
        "min": low,
        "max": high,
        "contrast": float(rock.max() / rock.min()) if rock.size and rock.min() > 0 else None,
        "inactive_cells": int((~active).sum()),
    }


def _describe_mesh(path: Path) -> Report:
    tagged = lodocp.read_mesh(path, COMM)
    topology = tagged.mesh.topology
    x = np.concatenate(COMM.allgather(tagged.mesh.geometry.x[:, : topology.dim]))
    report = {
        "kind": "mesh",
        "cell_type": topology.cell_name(),
        "cells": topology.index_map(topology.dim).size_global,
        "vertices": topology.index_map(0).size_global,
        "extent": np.column_stack([x.min(axis=0), x.max(axis=0)]).tolist(),
    }
    for name, tags in (("cell_tags", tagged.cell_tags), ("facet_tags", tagged.facet_tags)):
        report[name] = (
            [] if tags is None else np.unique(np.concatenate(COMM.allgather(tags.values))).tolist()
        )
    return report | {"names": {name: int(tag) for name, (_, tag) in tagged.names.items()}}


def _summary(
    solver: lodocp.MultiscaleSolver, meshing: Meshing, options: Namespace, started: float
) -> Report:
    report: Report = {"size": np.ptp(data_of(solver.problem).hierarchy.frame, axis=1).tolist()}
    report |= {"coarse": meshing.coarse} if meshing.coarse else {}
    return report | {
        "coarse_cells": solver.parts,
        "refinement": meshing.refinement,
        "fine_nodes": solver.problem.function_space.dofmap.index_map.size_global,
        "space": solver.space,
        "degree": solver.degree,
        "layers": solver.layers,
        "rtol": options.rtol or solver.rtol,
        "basis_functions": solver.dimension,
        "coupled": solver.coupled,
        "gamma": options.gamma or solver.problem.gamma,
        "offline_seconds": round(time.perf_counter() - started, 2),
    }


def _check_outputs(options: Namespace, outputs: list[tuple[Any, tuple[str, ...]]]) -> None:
    """Refuse, before the long work, an output that cannot be written or that is an input."""
    inputs = [vars(options).get(name) for name in ("coefficient", "mesh", "space", "source")]
    inputs += [options.boundary_values, options.reaction, *(vars(options).get("target") or ())]
    with collective(COMM):
        for path, suffixes in outputs:
            path = writable(path, suffixes)
            written = [path, path.with_suffix(".h5")] if path.suffix == ".xdmf" else [path]
            if {p.resolve() for p in written} & {Path(name).resolve() for name in inputs if name}:
                raise ValueError(f"Writing {path} would replace an input. Choose another name.")
            if suffixes in ((), RESULT_SUFFIXES):
                (result_path if suffixes else space_path)(path)
            else:
                from lodocp.plotting.saving import picture_path

                picture_path(path)


def _check_rtol(options: Namespace) -> None:
    if options.rtol not in (None, math.inf):
        positive("--rtol", options.rtol, below=1)


def _built(
    inputs: Inputs, options: Namespace, decoupled: bool, rtol: float | None
) -> lodocp.MultiscaleSolver:
    kind = {"space": options.space_kind, "degree": options.degree, "parts": inputs.meshing.parts}
    coupled = False if decoupled else None
    return lodocp.MultiscaleSolver(inputs.problem, coupled=coupled, rtol=rtol, **kind)


def build(options: Namespace) -> Report:
    """Build a space and save it."""
    _check_outputs(options, [(options.output, ())])
    _check_rtol(options)
    inputs, started = stated_inputs(options), time.perf_counter()
    for kind, table in (("wells", inputs.wells), ("sensors", inputs.sensors)):
        if table and table.extras:
            path = getattr(options, kind)
            warn_user(
                f"A space keeps only the places of the {kind}, not the columns "
                f"{' and '.join(table.extras)} of {path}. Pass --{kind} {path} to solve as well."
            )
    with _built(inputs, options, options.decoupled, options.rtol) as solver:
        report = _summary(solver, inputs.meshing, options, started)
        solver.save(options.output)
    return report | {"output": options.output}


def _numbered(name: str | None, count: int) -> list[Any]:
    if name is None or count == 1:
        return [name] * count
    path = Path(name)
    return [str(path.with_stem(f"{path.stem}_{number}")) for number in range(count)]


def _outputs(options: Namespace, count: int) -> list[tuple[Any, Any]]:
    """Return the names of the result and of the picture of each solution, having checked them."""
    outputs, plots = (_numbered(name, count) for name in (options.output, options.plot))
    checks = [(path, RESULT_SUFFIXES) for path in outputs if path]
    _check_outputs(options, checks + [(path, (".png", ".pdf", ".svg")) for path in plots if path])
    return list(zip(outputs, plots, strict=True))


def _loaded_or_stated(options: Namespace) -> tuple[lodocp.MultiscaleSolver | None, Inputs]:
    _check_rtol(options)
    solver = lodocp.MultiscaleSolver.load(options.space, COMM) if options.space else None
    return solver, stated_inputs(options) if solver is None else saved_inputs(
        solver.problem, options
    )


def _targets(options: Namespace, inputs: Inputs) -> list[tuple[str, Any]]:
    """Return the checked targets, with their names."""
    sensors = inputs.sensors
    if options.target:
        sets = ((text, inputs.domain.sets_of(text, sensors, "sensors")) for text in options.target)
        targets = [(text, target) for text, each in sets for target in each]
    elif sensors and "reading" in sensors.extras:
        targets = [(options.sensors, sensors.extras["reading"])]
    else:
        raise ValueError(
            f"{options.sensors} has no column called reading. Add one, or give --target."
        )
    for _, target in targets:
        data_of(inputs.problem).observed_site.sample("--target", target)
    return targets


def _call(options: Namespace, inputs: Inputs) -> dict[str, Any]:
    """Return the checked arguments of every solve."""
    fine, domain, wells = data_of(inputs.problem), inputs.domain, inputs.wells
    bounds: Any = options.bounds and [domain.one_of(text, wells) for text in options.bounds]
    if wells and wells.extras:
        if bounds:
            raise ValueError(
                f"--bounds and the columns of {options.wells} both limit the rates. Keep one."
            )
        bounds = [wells.extras.get("lower"), wells.extras.get("upper")]
    if bounds:
        checked_control_bounds(bounds, fine)
    if on_state := options.state_bounds and list(map(domain.number_or_field, options.state_bounds)):
        checked_state_bounds("--state-bounds", on_state, fine)
    if (desired := domain.one_of(options.desired_control, wells)) is not None:
        fine.control_site.sample("--desired-control", desired)
    given = {"bounds": bounds, "state_bounds": on_state, "desired_control": desired}
    return given | {"gamma": options.gamma, "rtol": options.rtol}


def solve(options: Namespace) -> Report:
    """Solve for each target, in a new or a saved space."""
    _outputs(options, len(options.target or [None]))  # A file of readings may yet add more.
    started = time.perf_counter()
    solver, inputs = _loaded_or_stated(options)
    problem, targets, call = inputs.problem, _targets(options, inputs), _call(options, inputs)
    outputs, is_bounded = _outputs(options, len(targets)), call["bounds"] or call["state_bounds"]
    # A single run does not repay a richer space, so the tolerance goes to the solves alone.
    with solver or _built(inputs, options, options.decoupled or bool(is_bounded), None) as solver:
        is_other = call["bounds"] or options.gamma not in (None, problem.gamma)
        if solver.space == "paper" and solver.coupled and is_other and not call["state_bounds"]:
            raise ValueError("For --bounds or another --gamma, build the space with --decoupled.")
        report: Report = _summary(solver, inputs.meshing, options, started) | {"solutions": []}
        for (text, target), (output, plot) in zip(targets, outputs, strict=True):
            solution = solver.solve(target, **call)
            entry = {"target": text, "cost": solution.cost}
            entry["error_estimate"] = float(f"{solution.error_estimate:.3g}")
            entry["iterations"] = solution.iterations
            at_points = {"rates": solution.rates, "readings": solution.readings}
            entry |= {name: x.tolist() for name, x in at_points.items() if x is not None}
            if output:
                solution.write(output)
                entry["output"] = output
            if plot:
                from lodocp.plotting import plot_solution

                plot_solution(solution, plot)
                entry["plot"] = plot
            report["solutions"].append(entry)
    return report


def state(options: Namespace) -> Report:
    """Solve the state equation for one control, perhaps above an obstacle."""
    started, ((output, plot),) = time.perf_counter(), _outputs(options, 1)
    solver, inputs = _loaded_or_stated(options)
    problem, domain = inputs.problem, inputs.domain
    fine, control = data_of(problem), domain.one_of(options.control, inputs.wells)
    obstacle = domain.number_or_field(options.obstacle)
    sampled = fine.control_site.sample("--control", control).values[:, None]
    checked_state_bounds("obstacle", (obstacle, None), fine)
    with solver or _built(inputs, options, True, None) as solver:
        report = _summary(solver, inputs.meshing, options, started)
        y = solver.solve_state(control, rtol=options.rtol, obstacle=obstacle)
    values, inside = y.x.array, y.x.array[fine.domain.rows]
    report["min"] = min(COMM.allgather(inside.min(initial=math.inf).item()))
    report["max"] = max(COMM.allgather(inside.max(initial=-math.inf).item()))
    if fine.sensors:
        report["readings"] = fine.sensors.values(values).tolist()
    if output:
        u = fine.control_site.as_field(sampled)[:, 0]
        write_result(Result(fine, values, u, 0 * u, math.nan, problem.gamma), output)
    if plot:
        from lodocp.plotting import plot_fields

        plot_fields({"state": y}, plot, label="y", coefficient=problem)
    return report | {key: name for key, name in (("output", output), ("plot", plot)) if name}
