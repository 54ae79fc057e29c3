"""Which of the arrays on a mesh's cells holds their tags."""

import re
from pathlib import Path

import numpy as np

from lodocp.arrays import Indices
from lodocp.io.fields.common import Stored
from lodocp.io.fields.messages import listing, refusal, remark
from lodocp.io.fields.notes import note
from lodocp.io.meshes.elements import UNTAGGED

_USUAL = re.compile(
    r"\w+:(ref|tag|index|material)|cell_tags|CellEntityIds|Material(Id)?s?|ObjectId", re.I
)
_NEVER = re.compile(r"gmsh:(geometrical|dim_tags)|vtk.*|(Global|Pedigree)\w*Ids?")


def are_whole(values: Stored) -> bool:
    """Return whether values can be tags: integers, or floats that are small whole numbers."""
    return values.dtype.kind in "iu" or bool(
        ((abs(values) < 2**31) & (values == values.round())).all()
    )


def choose_tags(path: Path, arrays: dict[str, Stored]) -> Indices | None:
    """Return the tags `(cells,)`: the array with a usual name, or else the only whole one.

    One of an integer type goes before one of floats.
    """
    scalars = {key: a.ravel() for key, a in arrays.items() if a.size == len(a)}
    whole = {key: a for key, a in scalars.items() if are_whole(a)}
    if "gmsh:physical" in whole:
        found = ["gmsh:physical"]
    else:
        found = [key for key in whole if _USUAL.fullmatch(key)]
        others = [key for key in whole if not _NEVER.fullmatch(key)]
        found = found or [key for key in others if whole[key].dtype.kind in "iu"] or others
    if len(found) > 1:
        cause = f"has rival sets of tags, {listing(found)}, so none is read; keep one"
        remark(path, cause)
    note(path, "skipped", (key for key in arrays if [key] != found))
    if len(found) != 1:
        return None
    note(path, "read", found)
    tags = whole[found[0]].astype(np.int64)
    if np.abs(tags).max(initial=0) >= 2**31:
        raise refusal(path, f"the tags in {found[0]} do not fit 32 bits; number them from 1")
    if found[0] == "gmsh:physical" or (":" in found[0] and not tags.any()):
        return np.where(tags == 0, UNTAGGED, tags)
    return tags
