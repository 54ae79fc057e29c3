"""Which of the arrays on a mesh's cells holds their tags."""

import re
import warnings
from pathlib import Path

import numpy as np

from lodocp.arrays import Indices
from lodocp.io.elements import UNTAGGED
from lodocp.io.fields.common import Stored, listing, refusal

_USUAL = re.compile(
    r"\w+:(ref|tag|index|material)|cell_tags|CellEntityIds|Material(Id)?s?|ObjectId", re.I
)
_NEVER = re.compile(r"gmsh:(geometrical|dim_tags)|vtk.*|(Global|Pedigree)\w*Ids?")


def choose_tags(path: Path, arrays: dict[str, Stored]) -> Indices | None:
    """Return the tags `(cells,)`: the array with a usual name, or else the only one of integers."""
    scalars = {key: a.ravel() for key, a in arrays.items() if a.size == len(a)}
    whole = {key: a for key, a in scalars.items() if a.dtype.kind in "iu" or not (a % 1).any()}
    if "gmsh:physical" in whole:
        found = ["gmsh:physical"]
    else:
        found = [key for key in whole if _USUAL.fullmatch(key)]
        found = found or [
            k for k, a in whole.items() if a.dtype.kind in "iu" and not _NEVER.fullmatch(k)
        ]
    if len(found) > 1:
        cause = f"has rival sets of tags, {listing(found)}, so none is read; keep one"
        warnings.warn(str(refusal(path, cause)), stacklevel=6)
    if len(found) != 1:
        return None
    tags = whole[found[0]].astype(np.int64)
    if np.abs(tags).max(initial=0) >= 2**31:
        raise refusal(path, f"the tags in {found[0]} do not fit 32 bits; number them from 1")
    if found[0] == "gmsh:physical" or (":" in found[0] and not tags.any()):
        return np.where(tags == 0, UNTAGGED, tags)
    return tags
