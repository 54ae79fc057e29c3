"""Units in which the unknowns of a program are alike, though they are watts, kelvins and pressures.

The unit of an unknown is the least change of it that matters: to an inequality, to the residual, or
beside its bounds. That does not depend on the units that the program is stated in, and an entry
that is nearly zero has no say in it.
"""

import numpy as np

from lodocp.arrays import Reals
from lodocp.linalg.quadratic.program import Program


def scales(program: Program) -> tuple[Reals, Reals]:
    """Return a unit for each unknown, and the length of each row in those units.

    A common factor brings the solution near 1. The units are powers of two, so that bounds are met
    exactly.
    """
    units = _units(program)
    units = units * _solution_size(program.scaled(units, _lengths(program.rows * units)))
    units = 2.0 ** np.round(np.log2(units))
    return units, _lengths(program.rows * units)


def _lengths(rows: Reals) -> Reals:
    lengths = np.linalg.norm(rows, axis=1)
    return np.where(lengths > 0, lengths, 1.0)


def _ratios(sizes: Reals, entries: Reals) -> Reals:
    """Return each row's size over its entries; infinity where either is zero."""
    is_known = (entries > 0) & (sizes[:, None] > 0)
    return np.divide(sizes[:, None], entries, out=np.full(entries.shape, np.inf), where=is_known)


def _lower_medians(values: Reals) -> Reals:
    """Return the lower median of the finite values in each column; infinity if it has none."""
    middle = np.maximum(np.isfinite(values).sum(axis=0) - 1, 0) // 2
    return np.take_along_axis(np.sort(values, axis=0), middle[None], axis=0)[0]


def _units(program: Program) -> Reals:
    """Return the units but for their common factor."""
    entries = np.vstack([np.linalg.norm(program.matrix, axis=0), abs(program.rows)])
    sizes = np.append(np.linalg.norm(program.data), abs(program.limits))
    ends = np.maximum(abs(program.lower), abs(program.upper))
    ends[ends == 0] = np.inf

    def row_sizes(entries: Reals, units: Reals) -> Reals:
        """Return the typical term of each row, or zero. A limit alone may be tiny by chance."""
        terms = np.multiply(entries, units, out=np.full(entries.shape, np.inf), where=entries > 0)
        return np.nan_to_num(_lower_medians(terms.T), posinf=0)

    units = _lower_medians(_ratios(sizes, entries))
    sizes = np.where(sizes > 0, np.maximum(sizes, row_sizes(entries, units)), 0)
    units = np.minimum(_ratios(sizes, entries).min(axis=0), ends)

    # The other unknowns are only in rows whose limit is zero, or only have a price.
    entries = np.vstack([entries, abs(program.price)])
    while (is_open := np.isinf(units)).any():
        found = _ratios(row_sizes(entries, units), entries).min(axis=0)
        units[is_open] = found[is_open]
        if np.isinf(found[is_open]).all():
            first = is_open.argmax()
            bounds = abs(np.array([program.lower[first], program.upper[first]]))
            units[first] = bounds[np.isfinite(bounds)].max(initial=0) or 1.0
    return units


def _solution_size(program: Program) -> float:
    """Guess the size of x: what the inequalities demand, or what the cost asks for within them."""
    curvatures = (program.matrix**2).sum(axis=0)
    descent = program.data @ program.matrix - program.price
    distances = abs(np.concatenate([program.lower, program.upper, program.limits]))
    distances = distances[np.isfinite(distances) & (distances > 0)]
    typical = np.quantile(distances, 0.25) if len(distances) else 1.0
    wanted = np.divide(descent, curvatures, out=np.sign(descent) * typical, where=curvatures > 0)
    demanded = (-program.limits).max(initial=0)
    return float(max(abs(program.clip(wanted)).max(initial=0), demanded) or typical)
