"""`lodocp inspect`: what a file holds, and what solving on it would take. All is collective."""

import math
from argparse import Namespace
from dataclasses import asdict
from pathlib import Path

import dolfinx
import numpy as np

import lodocp
from lodocp.arrays import Mask, Reals
from lodocp.cli.field_files import read_coefficient_file
from lodocp.cli.inputs import domain_of
from lodocp.cli.meshes import default_box, default_cells, least_refinement
from lodocp.cli.reports import Report
from lodocp.cli.values import COMM, Domain, without_flat_axes
from lodocp.errors import positive
from lodocp.io.meshes.reader import is_mesh_file
from lodocp.io.saved.space_format import is_space_file, reading
from lodocp.memory import memory_at_hand
from lodocp.multiscale.lod.options import Options
from lodocp.parallel import collective
from lodocp.solvers.forecast import Job, Size, forecasts

# A field with more distinct values than this is not one of labels.
_MOST_LABELS = 32
# What a run holds beside its solver: Python and the libraries on each rank, and for each fine node
# the mesh and the problem.
_BYTES_A_RANK = 0.3e9
_BYTES_A_NODE = 700


def inspect(options: Namespace) -> Report:
    """Describe a field, a mesh or a saved space."""
    path = Path(options.file)
    if is_mesh_file(path):
        scale = 1.0 if options.scale is None else positive("--scale", options.scale)
        report = _describe_mesh(path, options.facets, scale)
        box = np.array(report["extent"])
        return report | _describe_points(Domain(box, box, columns=options.columns), options)
    for key in (key for key in ("scale", "facets") if getattr(options, key) is not None):
        raise ValueError(f"--{key} is for a mesh, and {path} is none. Leave it out.")
    if is_space_file(path):
        if options.wells or options.sensors:
            raise ValueError(f"{path} is a saved space, with points of its own. Inspect it alone.")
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
            | ({"time_steps": len(header["time"]["times"]) - 1} if "time" in header else {})
            | {kind: names for kind, names in header.get("point_names", {}).items() if names}
        )
    with collective(COMM):
        file = read_coefficient_file(options.file, options)
    box = default_box(without_flat_axes(file.field))
    points = _describe_points(domain_of(box, file, options), options)
    return _describe_field(file.field, box) | points


def _describe_points(domain: Domain, options: Namespace) -> Report:
    """Return the place in the domain of each well and sensor, and the values of its columns."""
    report: Report = {}
    for kind in ("wells", "sensors"):
        if table := domain.point_table(getattr(options, kind), kind):
            columns = dict(zip("xyz", table.x.T, strict=False)) | table.extras
            rows = np.column_stack(list(columns.values())).tolist()
            entries = table.by_name(dict(zip(columns, row, strict=True)) for row in rows)
            report[f"listed_{kind}"] = entries
    return report


def _describe_field(field: lodocp.Raster, box: Reals) -> Report:
    grid = field.values.shape[-(field.dimension or 3) :]
    present = np.ones(grid, bool) if field.active is None else field.active
    active = present & field.values.reshape(-1, *grid).any(axis=0)
    values = field.values[..., present]
    rock = field.values[..., active]
    low, high = (float(values.min()), float(values.max())) if values.size else (None, None)
    contrast = float(rock.max() / rock.min()) if rock.size and rock.min() > 0 else None
    report = {"kind": "field", "shape": list(field.values.shape), "dimension": field.dimension}
    return (
        report
        | {
            "extent": field.extent,
            "domain": box.tolist(),
            **({"spacing": field.spacing} if field.spacing else {}),
            "min": low,
            "max": high,
            "contrast": contrast,
            "inactive_cells": int((~active).sum()),
            "labels": _labels(values) if field.values.shape == grid else None,
        }
        | _field_forecasts(field, active)
    )


def _describe_mesh(path: Path, facets: str | None, scale: float) -> Report:
    tagged = lodocp.read_mesh(path, COMM, facets=facets, scale=scale)
    topology = tagged.mesh.topology
    x = np.concatenate(COMM.allgather(tagged.mesh.geometry.x[:, : topology.dim]))
    report: Report = {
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
    report["names"] = {name: int(tag) for name, (_, tag) in tagged.names.items()}
    for key, dimension in (("cell_names", topology.dim), ("facet_names", topology.dim - 1)):
        report[key] = [name for name, (own, _) in tagged.names.items() if own == dimension]
    nodes = topology.index_map(0).size_global
    dimension = topology.dim
    simplex = dolfinx.cpp.mesh.is_simplex(topology.cell_type)
    cubes = topology.index_map(dimension).size_global / math.factorial(dimension if simplex else 1)
    refined = nodes + round(cubes * (least_refinement(dimension) ** dimension - 1))
    return report | _forecasts(dimension, simplex, refined, nodes)


def _labels(values: Reals) -> dict[str, int] | None:
    """Return how many cells have each distinct value; None if there are many."""
    labels, counts = np.unique(values, return_counts=True)
    if len(labels) > _MOST_LABELS:
        return None
    return {f"{label:.15g}": int(count) for label, count in zip(labels, counts, strict=True)}


def _field_forecasts(field: lodocp.Raster, active: Mask) -> Report:
    if not active.any():
        return {}
    cells = default_cells(flat := without_flat_axes(field))
    own = flat.values.shape[-len(cells) :]
    around = np.lib.stride_tricks.sliding_window_view(
        np.pad(active.reshape(own), 1), [2] * len(own)
    )
    share = around.any(axis=tuple(range(-len(own), 0))).mean()  # That of the grid's nodes in use.
    nodes = (round(math.prod(n + 1 for n in counts) * share) for counts in (cells, own))
    return _forecasts(len(cells), False, *nodes)


def _forecasts(dimension: int, simplex: bool, by_default: int, own: int) -> Report:
    """Return what `solve` would use for one target, given its fine nodes in two cases."""
    report = {}
    for key, nodes in (("forecast", by_default), ("forecast_with_refinement_1", own)):
        free = memory_at_hand(COMM) - _BYTES_A_NODE * nodes
        best = forecasts(Size(dimension, nodes, simplex, free), Job())[0]
        total = best.bytes + _BYTES_A_NODE * nodes + _BYTES_A_RANK * COMM.size
        report[key] = {
            "fine_nodes": nodes,
            "solver": "multiscale" if best.method == "multiscale" else "fine",
            "method": best.method,
            "memory_gb": float(f"{total / 1e9:.2g}"),
            "fits": bool(best.fits),
        }
    return report
