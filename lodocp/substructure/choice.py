"""The one place that asks which source of parts a problem has."""

from lodocp.meshes.nested_hierarchy import NestedHierarchy
from lodocp.problem.fine import FineProblem
from lodocp.substructure.coarse_cells import CoarseCells
from lodocp.substructure.cutting import cut_into_parts, usual_parts
from lodocp.substructure.decomposition import Decomposition
from lodocp.substructure.partition import Partition


def decompose(fine: FineProblem, parts: int | None) -> Decomposition:
    """Return the coarse cells of nested meshes, or else a partition. Collective.

    Args:
        fine: The problem.
        parts: How many a partition should have; None for the usual number.
    """
    hierarchy, fixed = fine.hierarchy, fine.boundary.nodes
    if isinstance(hierarchy, NestedHierarchy):
        return CoarseCells(fine)
    layout = cut_into_parts(hierarchy, fixed, parts or usual_parts(hierarchy))
    return Partition(hierarchy, fixed, layout)
