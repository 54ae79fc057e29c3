from mpi4py import MPI

import numpy as np
import pytest
from cases import DATA, NO_DATA

from lodocp.io.fields import read_field
from lodocp.io.meshes.reader import read_mesh

pytestmark = pytest.mark.skipif(not DATA.is_dir(), reason=NO_DATA)


@pytest.mark.serial
@pytest.mark.parametrize(
    ("file", "shape", "labels"),
    [
        ("Strebelle.gslib", (250, 250), [0, 1]),
        ("deepore_Sample.png", (256, 256), [0, 255]),
        ("imagerep_seg_stack.tiff", (100, 100, 100), [0, 127, 254]),
        ("mcrpy_sandstone_resized.npy", (256, 256), [0, 1]),
    ],
)
def test_segmented_fields(file, shape, labels):
    values = read_field(DATA / "fields" / file).values
    assert (values.shape, np.unique(values).tolist()) == (shape, labels)


@pytest.mark.serial
def test_spe10_layers_agree_with_the_whole_model():
    model = read_field(DATA / "spe10" / "model2.npz", name="kx")
    for index in (0, 84):
        layer = read_field(DATA / "spe10" / f"layer{index + 1:02}.txt")
        np.testing.assert_allclose(layer.values, model.layer(index).values, rtol=1e-5)


@pytest.mark.serial
def test_spe10_deck_agrees_with_its_include():
    deck = read_field(DATA / "spe10" / "SPE10_MODEL1.DATA").squeeze()
    include = read_field(DATA / "spe10" / "PERM_SPE10MODEL1.INC", shape=(20, 100))
    np.testing.assert_array_equal(deck.values, include.values)
    assert deck.extent == ((0, 2500), (0, 50))
    assert deck.values[0, 0, :2].tolist() == [69.449, 84.4631]


@pytest.mark.parametrize(
    ("file", "dimension", "cells", "facets"),
    [
        ("L-shape.msh", 2, 254, 46),
        ("L-shape-3D.msh", 3, 259, 212),
        ("ring.quad.msh", 2, 927, 190),
        ("elasticFlag.msh", 2, 2231, 207),
        ("beams.msh", 3, 851, 8),
    ],
)
def test_meshes(file, dimension, cells, facets):
    mesh, cell_tags, facet_tags, names = read_mesh(DATA / "meshes" / file)
    assert mesh.geometry.dim == mesh.topology.dim == dimension
    for tags, count in ((cell_tags, cells), (facet_tags, facets)):
        owned = tags.indices < mesh.topology.index_map(tags.dim).size_local
        assert MPI.COMM_WORLD.allreduce(owned.sum()) == count
        assert all((tags.dim, tag) in names.values() for tag in tags.values)
