"""The groups of a MED file, and the scale of a mesh."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest

from lodocp import ControlProblem, read_field, read_mesh

pytestmark = pytest.mark.serial


def strip(folder, groups):
    """Write two squares in a row. The edges south, south, east, west have a family each."""
    points = [[x, y] for y in (0.0, 500.0) for x in (0.0, 500.0, 1000.0)]
    triangles = [[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]
    cells = [("line", [[0, 1], [1, 2], [2, 5], [0, 3]]), ("triangle", triangles)]
    families = [np.array([-1, -2, -3, -4]), np.array([-5, -5, -6, -6])]
    content = meshio.Mesh(points, cells, cell_data={"cell_tags": families})
    content.cell_tags = {-n: names.split() for n, names in enumerate([*groups, "bar", "bar"], 1)}
    meshio.med.write(folder / "strip.med", content)
    return folder / "strip.med"


def sizes(tagged, *names):
    tags = {1: tagged.facet_tags, 2: tagged.cell_tags}
    return [len(tags[dimension].find(tag)) for dimension, tag in map(tagged.names.get, names)]


def test_a_group_is_all_its_families(tmp_path):
    tagged = read_mesh(strip(tmp_path, ["base", "base", "ends", "ends"]))
    assert sizes(tagged, "base", "ends", "bar") == [2, 2, 4]


def test_groups_that_overlap_are_named(tmp_path):
    with pytest.warns(UserWarning, match="loses facets to: wet to drain$"):
        tagged = read_mesh(strip(tmp_path, ["wet", "wet", "wet drain", "dry"]))
    assert sizes(tagged, "wet", "drain", "dry") == [2, 1, 1]


def test_millimetres_become_metres(tmp_path):
    path = strip(tmp_path, ["base", "base", "ends", "ends"])
    tagged = read_mesh(path, MPI.COMM_WORLD, scale=1e-3, subdivide=2)
    np.testing.assert_allclose(tagged.mesh.geometry.x.max(axis=0), [1, 0.5, 0])
    assert sizes(tagged, "base") == [4]
    with pytest.raises(ValueError, match="scale"):
        read_mesh(path, scale=0)


def test_a_mistake_beside_a_new_mesh_leaves_the_next_mesh_working(tmp_path):
    path = strip(tmp_path, ["base", "base", "ends", "ends"])
    with pytest.raises(FileNotFoundError):
        ControlProblem(read_mesh(path), read_field(tmp_path / "absent.txt"))
    assert sizes(read_mesh(path), "bar") == [4]
