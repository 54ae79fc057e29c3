"""An error that drops the last references to two meshes on its way up."""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))
from cases import square_problem

try:
    for _ in [square_problem(2, 2) for _ in range(3)]:
        raise KeyError
except KeyError:
    print(square_problem(2, 2).gamma)
