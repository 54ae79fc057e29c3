"""Decks drawn from the supported keywords have the values, cells and sizes that OPM gives them."""

import warnings

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from opm.io import Parser
from opm.io.ecl_state import EclipseState

from lodocp import read_field

pytestmark = pytest.mark.serial
PERMEABILITIES = ["PERMX", "PERMY", "PERMZ"]
MILLIDARCY = 9.869232667160128e-16
HARMLESS = ["NOECHO\n", "INIT\n", "GRIDUNIT\nMETRES /\n", "RPTGRID\nPERMX PORO /\n", "-- PERMX\n"]
HARMLESS += ["FAULTS\nF1 1 1 1 1 1 1 X /\n/\n", "SKIP\nMULTIPLY\nPERMX 9 /\n/\nENDSKIP\n"]


def listed(values):
    return " ".join(f"{value:g}" for value in np.ravel(values))


@st.composite
def decks(draw):
    """The text of a deck, the text of the file that it includes, and whether its grid is a box."""
    nx, ny, nz = (draw(st.integers(1, 3)) for _ in range(3))
    shape = (nz, ny, nx)
    random = np.random.default_rng(draw(st.integers(0, 2**16)))

    def keyword(name, body):
        name = draw(st.sampled_from([name, name.lower()]))
        return f"{name}{draw(st.sampled_from(['', '', '  -- a/b', '  as in 2031']))}\n{body}"

    def array(name, values):
        runs = f"{np.size(values)}*{np.ravel(values)[0]:g}" if np.ptp(values) == 0 else None
        return keyword(name, f"{runs or listed(values)} /\n")

    def box():
        ends = [sorted(random.integers(1, n + 1, 2)) for n in (nx, ny, nz)]
        return [str(end) for pair in ends for end in pair], np.prod(np.diff(ends) + 1)

    def operation():
        name = draw(st.sampled_from(["EQUALS", "ADD", "MULTIPLY", "COPY", "MINVALUE", "MAXVALUE"]))
        records = ""
        for _ in range(draw(st.integers(1, 3))):
            first, second = random.choice(PERMEABILITIES, 2, replace=False)
            limits = box()[0]
            limits = draw(st.sampled_from([[], limits, limits[:2], ["4*", *limits[4:]]]))
            operand = second if name == "COPY" else random.integers(1, 90)
            records += f"'{first}' {operand} {' '.join(limits)} /\n"
        return keyword(name, f"{records}/\n")

    def boxed():
        limits, cells = box()
        values = array(draw(st.sampled_from(PERMEABILITIES)), random.integers(1, 99, cells))
        inside = draw(st.sampled_from([values, values + operation()]))
        return keyword("BOX", f"{' '.join(limits)} /\n") + inside + "ENDBOX\n"

    def closing():
        name = draw(st.sampled_from(["ACTNUM", "NTG", "PORO", "MULTPV"]))
        values = random.choice([0, 1, 1, 1 if name == "ACTNUM" else 0.5], shape)
        return draw(
            st.sampled_from([array(name, values), f"EQUALS\n{name} 0 {' '.join(box()[0])} /\n/\n"])
        )

    dx, dy, dz = (random.integers(1, 9, n) for n in (nx, ny, nz))
    is_box = draw(st.booleans())
    thickness = (
        dz[:, None, None] + (0 if is_box else random.integers(0, 3, shape)) + np.zeros(shape)
    )
    tops = 1000 + (0 if is_box else random.integers(0, 5, (ny, nx))) + np.zeros((ny, nx))
    form = draw(st.sampled_from(["cells", "vectors", "corners", "surface"]))
    if form == "corners":
        x, y = (np.append(0, np.cumsum(widths)) for widths in (dx, dy))
        levels = tops + np.concatenate([0 * thickness[:1], thickness.cumsum(axis=0)])
        corners = np.stack([levels[:-1], levels[1:]], axis=1).repeat(2, axis=2).repeat(2, axis=3)
        grid = draw(st.sampled_from(["", f"SPECGRID\n{nx} {ny} {nz} 1 F /\n"]))
        grid += array("COORD", [[a, b, 0, a, b, 2000] for b in y for a in x])
        grid += array("ZCORN", corners)
    elif form == "surface":
        grid = array("DXV", dx) + array("DYV", dy) + array("DZV", dz)
        grid += array("DEPTHZ", random.integers(1000, 1001 if is_box else 1005, (ny + 1, nx + 1)))
    else:
        grid = array("DXV", dx) + array("DYV", dy)
        if form == "cells":
            grid = array("DX", dx + np.zeros(shape)) + array("DY", dy[:, None] + np.zeros(shape))
        grid += array("DZ", thickness) + array("TOPS", tops)
    rock = array("PORO", np.full(shape, 0.2)) + array("NTG", np.ones(shape))
    rock += "".join(array(name, random.integers(1, 99, shape)) for name in PERMEABILITIES[:2])
    if draw(st.booleans()):
        top_layer = array("PERMZ", random.integers(1, 99, nx * ny))
        rock += f"BOX\n1 {nx} 1 {ny} 1 1 /\n{top_layer}ENDBOX\n"
    else:
        rock += "COPY\nPERMX PERMZ /\n/\n"
    makers = [operation, boxed, closing, lambda: draw(st.sampled_from(HARMLESS))]
    edits = "".join(draw(st.sampled_from(makers))() for _ in range(draw(st.integers(0, 5))))
    head = f"RUNSPEC\nTITLE\nPERMX test\nDIMENS\n{nx} {ny} {nz} /\nMETRIC\nWATER\n"
    head += "PATHS\n'HERE' '.' /\n/\nGRID\n"
    included = draw(st.sampled_from(["'rock.inc'", "rock.inc", "'$HERE/rock.inc'"]))
    return f"{head}{grid}INCLUDE\n{included} /\n{edits}", rock, is_box


def compare(folder, deck):
    text, rock, is_box = deck
    (folder / "CASE.DATA").write_text(text)
    (folder / "rock.inc").write_text(rock)
    try:
        state = EclipseState(Parser().parse(str(folder / "CASE.DATA")))
        properties = {key: state.field_props()[key] for key in [*PERMEABILITIES, "NTG", "PORV"]}
    except (RuntimeError, ValueError, KeyError):
        assume(False)  # There is nothing to compare with.
    grid = state.grid()
    assume(grid.nactive > 0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        field = read_field(folder / "CASE.DATA")
    assert all("laid flat" in str(warning.message) for warning in caught)
    assert not (is_box and caught)
    active = field.present()
    assert active.sum() == grid.nactive
    net = [properties["NTG"], properties["NTG"], 1]
    right = [properties[key] * n / MILLIDARCY for key, n in zip(PERMEABILITIES, net, strict=True)]
    np.testing.assert_allclose(field.values[:, active], right, rtol=1e-6)
    dx, dy, dz = map(np.diff, field.faces())
    areas = dy[:, None] * dx
    thickness = grid.getCellVolume().reshape(active.shape) / areas
    for k in np.flatnonzero(active.any(axis=(1, 2))):
        own = thickness[k][active[k]]
        np.testing.assert_allclose(dz[k], own.mean() if caught else own, rtol=1e-6)


@settings(max_examples=200)
@given(decks())
def test_decks_agree_with_opm(tmp_path_factory, deck):
    compare(tmp_path_factory.getbasetemp(), deck)
