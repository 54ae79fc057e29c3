"""Models that FloPy writes have the values, cells and sizes that FloPy reads from them."""

import re
import warnings

import flopy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lodocp import read_field

pytestmark = pytest.mark.serial


def write_model(folder, draw):
    """Write a simulation, and return the file to read and whether its layers are flat."""
    shape = nz, ny, nx = tuple(draw(st.integers(1, 3)) for _ in range(3))
    random = np.random.default_rng(draw(st.integers(0, 2**16)))
    place = draw(st.sampled_from([".", "flow"]))
    (folder / place / "arrays").mkdir(parents=True)

    def stored(name, values):
        form = draw(st.sampled_from(["internal", "factor", "text", "binary", "layers"]))
        if form == "layers" and values.ndim == 3:
            return [stored(f"{name}{k}", layer) for k, layer in enumerate(values)]
        if form in ("text", "binary"):
            file = f"{place}/arrays/{name}.dat".removeprefix("./")
            return {"filename": file, "data": values, "binary": form == "binary"}
        if form == "factor" and name[0] != "i":
            return {"data": values / 4, "factor": 4.0}
        return {"data": values}

    simulation = flopy.mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation)
    model = flopy.mf6.ModflowGwf(simulation, modelname="m", model_nam_file=f"{place}/m.nam")
    is_flat = draw(st.booleans())
    levels = 40.0 - np.cumsum(random.integers(4, 9, nz + 1))[:, None, None]
    levels = levels + random.integers(0, 1 if is_flat else 4, (nz + 1, ny, nx))
    idomain = random.choice([0, 1, 1, 2], shape).astype(np.int32)  # As MODFLOW reads binary files.
    idomain[0, 0, 0] = 1
    flopy.mf6.ModflowGwfdis(
        model,
        **dict(zip(("nlay", "nrow", "ncol"), shape, strict=True)),
        delr=random.integers(1, 9, nx) * 10.0,
        delc=draw(st.sampled_from([25.0, random.integers(1, 9, ny) * 10.0])),
        top=stored("top", levels[0]),
        botm=stored("botm", levels[1:]),
        idomain=stored("idomain", idomain),
        xorigin=draw(st.sampled_from([None, 5000.0])),
        yorigin=draw(st.sampled_from([None, -70.0])),
        length_units="meters",
        filename=f"{place}/{draw(st.sampled_from(['m', 'grid']))}.dis",
    )
    names = ["k", *draw(st.sets(st.sampled_from(["k22", "k33"])))]
    arrays = {name: stored(name, random.integers(1, 99, shape) / 2) for name in sorted(names)}
    ratios = {f"{name}overk": draw(st.booleans()) for name in sorted(names[1:])}
    flopy.mf6.ModflowGwfnpf(model, save_flows=True, filename=f"{place}/m.npf", **arrays, **ratios)
    simulation.write_simulation(silent=True)
    entry = draw(st.sampled_from(["mfsim.nam", f"{place}/m.nam", f"{place}/m.npf"]))
    return folder / entry, is_flat


def compare(folder, draw):
    with warnings.catch_warnings(action="ignore"):
        path, is_flat = write_model(folder, draw)
        model = flopy.mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0).get_model()
        npf = model.npf
        right = [npf.k.array]
        if npf.k22.has_data() or npf.k33.has_data():
            for array, is_ratio in ((npf.k22, npf.k22overk), (npf.k33, npf.k33overk)):
                factor = right[0] if is_ratio.get_data() else 1
                right.append(factor * array.array if array.has_data() else right[0])
        grid = model.modelgrid
        active = grid.idomain > 0
        thickness = grid.cell_thickness
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        field = read_field(path)
    assert all(re.search("laid flat|thickness varies", str(each.message)) for each in caught)
    assert not (is_flat and caught)
    right = np.where(active, right, np.nan)[: field.dimension, :, ::-1]
    np.testing.assert_allclose(field.values.reshape(right.shape), right)
    x, y, *z = field.faces()
    np.testing.assert_allclose(x, grid.xoffset + grid.xyedges[0])
    np.testing.assert_allclose(y, grid.yoffset + grid.xyedges[1][::-1], atol=1e-9)
    assert bool(z) == (grid.nlay > 1)
    for k in np.flatnonzero(active.any(axis=(1, 2))) if z else ():
        own = thickness[k][active[k]]
        widths = np.diff(z[0])
        slack = 0.04 * widths[0] if np.ptp(widths) < 1e-9 else 0  # Faces within 2% count as even.
        np.testing.assert_allclose(widths[k], own.mean() if caught else own, atol=slack)
    if z and not caught:
        np.testing.assert_allclose(z[0][0], -grid.top[0, 0])


@settings(max_examples=80)
@given(st.data())
def test_models_agree_with_flopy(tmp_path_factory, data):
    compare(tmp_path_factory.mktemp("model"), data.draw)
