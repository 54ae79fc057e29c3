"""The syntax of MODFLOW 6 input: blocks, arrays, and the name files that list a model's packages.

FloPy 3.12 is not used, since it reads arrays otherwise than MODFLOW does. It refuses repeat counts,
as in `4*1.0`, and the exponent D, as in `2.0D0`. It multiplies by FACTOR 0, which means no factor.
And it drops surplus values, which are the only sign of an array that was made for another grid.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lodocp.arrays import Reals
from lodocp.io.fields.common import Shape
from lodocp.io.fields.deck import Record
from lodocp.io.fields.messages import listing, refusal
from lodocp.io.fields.notes import note
from lodocp.io.fields.text import read_text, to_number

_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(\#|!|(?<!\S)//)|([^\s,#!]+)""")
_CONTROLS = ("constant", "internal", "open/close")
# The header of a binary array: the time step, the time, a title, and three sizes.
_BINARY_HEADER = np.dtype([("time", "V24"), ("title", "S16"), ("sizes", "<i4", 3)])
# How many folders above a package the simulation's folder may lie.
_MOST_LEVELS = 3


class Line(NamedTuple):
    """The number of a line, from 1, and its words without any comment."""

    number: int
    words: list[str]

    @property
    def key(self) -> str:
        """The first word, in lower case."""
        return self.words[0].lower()


class Model(NamedTuple):
    """The files of a model.

    Attributes:
        folder: The simulation's folder, from which all paths start.
        packages: The file of each type of package, such as "DIS6".
        name_file: The file that lists them; None if there is none.
    """

    folder: Path
    packages: dict[str, Path]
    name_file: Path | None


def _lines(text: str) -> Iterator[Line]:
    for number, line in enumerate(text.split("\n"), 1):
        words = []
        for single, double, comment, word in _WORD.findall(line):
            if comment:
                break
            words.append(single or double or word)
        if words:
            yield Line(number, words)


def read_blocks(text: str) -> dict[str, list[Line]]:
    """Return the lines of each block, under its name in lower case."""
    blocks: dict[str, list[Line]] = {}
    current = None
    for line in _lines(text):
        if line.key == "begin" and len(line.words) > 1:
            current = blocks.setdefault(line.words[1].lower(), [])
        elif line.key == "end":
            current = None
        elif current is not None:
            current.append(line)
    return blocks


def _within(folder: Path, name: str) -> Path:
    return folder / name.replace("\\", "/")


def _listed(name_file: Path, block: str, folder: Path) -> list[tuple[str, Path]]:
    """Return the type and the file in each line of a block."""
    lines = read_blocks(read_text(name_file)).get(block, [])
    return [(w[0].upper(), _within(folder, w[1])) for _, w in lines if len(w) > 1]


def _folders(path: Path) -> list[Path]:
    """Return the folders that may be the simulation's, the nearest first."""
    return [path.parent, *path.resolve().parent.parents[:_MOST_LEVELS]]


def model_of(path: Path, text: str) -> Model:
    """Return the model of a simulation's name file, of a model's name file, or of an NPF file."""
    blocks = read_blocks(text)
    if "models" in blocks:
        models = _listed(path, "models", path.parent)
        flows = [file for kind, file in models if kind == "GWF6"]
        if len(flows) != 1:
            cause = f"lists {len(flows)} flow models; pass the name file of one: {listing(flows)}"
            raise refusal(path, cause)
        note(path, "skipped", (file.name for kind, file in models if kind != "GWF6"))
        return Model(path.parent, dict(_listed(flows[0], "packages", path.parent)), flows[0])
    if "packages" in blocks:
        for folder in _folders(path):
            model = Model(folder, dict(_listed(path, "packages", folder)), path)
            if "NPF6" in model.packages and model.packages["NPF6"].is_file():
                return model
        raise refusal(path, "lists no NPF6 file that exists; pass the name file of a flow model")
    return _model_with(path)


def _model_with(package: Path) -> Model:
    """Return the model whose name file lists an NPF file, or else the DIS file of the same name."""
    for folder in _folders(package):
        simulation = folder / "mfsim.nam"
        listed = _listed(simulation, "models", folder) if simulation.is_file() else []
        beside = sorted({*folder.glob("*.[nN][aA][mM]"), *package.parent.glob("*.[nN][aA][mM]")})
        for name_file in filter(Path.is_file, [*(file for _, file in listed), *beside]):
            packages = dict(_listed(name_file, "packages", folder))
            if "NPF6" in packages and packages["NPF6"].resolve() == package.resolve():
                return Model(folder, packages | {"NPF6": package}, name_file)
    grid = package.with_suffix(".DIS" if package.suffix.isupper() else ".dis")
    return Model(
        package.parent, {"NPF6": package} | ({"DIS6": grid} if grid.is_file() else {}), None
    )


def options_and_exchanges(model: Model) -> list[str]:
    """Return the options in a model's name file, and the kinds of its links to other models."""
    if model.name_file is None:
        return []
    lines = read_blocks(read_text(model.name_file)).get("options", [])
    simulation = model.folder / "mfsim.nam"
    if simulation.is_file():
        exchanges = read_blocks(read_text(simulation)).get("exchanges", [])
        lines += [line for line in exchanges if line.key.startswith("gwf6-")]
    return list(dict.fromkeys(line.key for line in lines))


def read_arrays(
    path: Path, lines: list[Line], folder: Path, grid: Shape, shapes: dict[str, Shape]
) -> dict[str, Reals]:
    """Return the arrays of a GRIDDATA block, under their names in lower case.

    Args:
        path: The package.
        lines: The lines of the block.
        folder: The simulation's folder.
        grid: `(nz, ny, nx)`.
        shapes: The shapes of the arrays that do not have a value for each cell.
    """
    groups: list[tuple[Line, list[list[Line]]]] = []  # Each name, with its records.
    for line in lines:
        if line.key in _CONTROLS and groups:
            groups[-1][1].append([line])
        elif line.key[:1].isalpha() and line.key not in ("nan", "inf", *_CONTROLS):
            groups.append((line, []))
        elif groups and groups[-1][1]:
            groups[-1][1][-1].append(line)
        else:
            cause = "these values follow no CONSTANT or INTERNAL below an array's name; add that"
            raise refusal(path, cause, line.number)
    arrays = {}
    for head, records in groups:
        if "netcdf" in map(str.lower, head.words[1:]):
            cause = f"{head.key.upper()} lies in a NetCDF file; pass that file, and a name"
            raise refusal(path, cause, head.number)
        shape = shapes.get(head.key, grid)
        is_layered = len(shape) == 3 and "layered" in map(str.lower, head.words[1:])
        count = math.prod(shape[1:] if is_layered else shape)
        parts = [_values(path, head, record, folder, count) for record in records]
        if len(parts) != (shape[0] if is_layered else 1) or any(p.size != count for p in parts):
            cause = (
                f"its array {head.key.upper()} does not fit a grid of shape {grid}: it has "
                f"{sum(p.size for p in parts)} values in {len(parts)} records; correct one of them"
            )
            raise refusal(path, cause, head.number)
        arrays[head.key] = np.concatenate(parts).reshape(shape)
    return arrays


def _values(path: Path, head: Line, record: list[Line], folder: Path, count: int) -> Reals:
    """Return the values of a control record and of the lines below it, times the factor."""
    control = record[0]
    settings = [word.lower() for word in control.words]

    def number_after(word: str) -> float:
        value = to_number([*settings, ""][settings.index(word) + 1])
        if value is None:
            raise refusal(path, f"{word.upper()} has no number; write one", control.number)
        return value

    if control.key == "constant":
        return np.full(count, number_after("constant"))
    factor = (number_after("factor") if "factor" in settings else 1) or 1  # 0 means no factor.
    if control.key == "internal":
        return factor * _numbers(path, head, record[1:])
    file = _within(folder, [*control.words, ""][1])
    if not file.is_file():
        cause = f"OPEN/CLOSE names {file}, which is not a file; paths start at the folder of"
        raise refusal(path, f"{cause} mfsim.nam, so put it there", control.number)
    if "(binary)" in settings:
        return factor * _binary(file, "<i4" if head.key in ("idomain", "icelltype") else "<f8")
    return factor * _numbers(file, head, list(_lines(read_text(file))))


def _numbers(path: Path, head: Line, lines: list[Line]) -> Reals:
    """Return the numbers of a Fortran list, whose repeat counts are written as in a deck."""
    words = [word for line in lines for word in line.words]
    numbers = [line.number for line in lines]
    widths = [len(line.words) for line in lines]
    return Record(head.key.upper(), path, head.number, words, numbers, widths).numbers()


def _binary(path: Path, kind: str) -> Reals:
    """Return the values of all records in a binary file."""
    data = path.read_bytes()
    parts = [np.empty(0)]
    position = 0
    while position < len(data):
        try:
            sizes = np.frombuffer(data, _BINARY_HEADER, 1, position)["sizes"][0].tolist()
            position += _BINARY_HEADER.itemsize
            parts.append(np.frombuffer(data, kind, abs(sizes[0] * sizes[1]), position))
        except ValueError:
            cause = "is cut short, or is no binary array of MODFLOW 6; save the array as text"
            raise refusal(path, cause) from None
        position += parts[-1].nbytes
    return np.concatenate(parts)
