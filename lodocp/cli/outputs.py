"""The names of the files that a command writes, checked before the work. All is collective."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from lodocp.cli.values import COMM
from lodocp.cli.words import file_and_settings
from lodocp.io.atomic import writable
from lodocp.io.hdf5 import space_path
from lodocp.io.results.in_time import table_path
from lodocp.io.results.writer import RESULT_SUFFIXES, result_path
from lodocp.parallel import collective

# The suffixes of a result in time, and of its table.
_IN_TIME = (".xdmf", ".npz")
_TABLE = (".csv",)
_PICTURES = (".png", ".pdf", ".svg")


def check_outputs(options: Namespace, outputs: list[tuple[Any, tuple[str, ...]]]) -> None:
    """Refuse, before the long work, an output that cannot be written or that is an input.

    Args:
        options: The command's, which name the inputs.
        outputs: Each path with the suffixes that it may have; none for a saved space.
    """
    inputs = [vars(options).get(name) for name in ("coefficient", "mesh", "space", "source")]
    inputs += [options.boundary_values, options.reaction, *(vars(options).get("target") or ())]
    inputs += [vars(options).get(name) for name in ("storage", "initial_state", "control", "price")]
    inputs += [options.wells, options.sensors, *(vars(options).get("times") or ())]
    read = {Path(file_and_settings(name)[0]).resolve() for name in inputs if name}
    with collective(COMM):
        for path, suffixes in outputs:
            path = writable(path, suffixes)
            written = [path, path.with_suffix(".h5")] if path.suffix == ".xdmf" else [path]
            if {p.resolve() for p in written} & read:
                raise ValueError(f"Writing {path} would replace an input. Choose another name.")
            if suffixes == _TABLE:
                table_path(path)
            elif suffixes in ((), RESULT_SUFFIXES, _IN_TIME):
                (result_path if suffixes else space_path)(path)
            else:
                from lodocp.plotting.saving import picture_path

                picture_path(path)


def numbered(name: str | None, count: int) -> list[Any]:
    """Return one file name for each solution: out_0.vtu, out_1.vtu, and so on."""
    if name is None or count == 1:
        return [name] * count
    path = Path(name)
    return [str(path.with_stem(f"{path.stem}_{number}")) for number in range(count)]


def output_names(options: Namespace, count: int, has_times: bool = False) -> list[tuple[Any, Any]]:
    """Return the names of the result and of the picture of each solution, having checked them."""
    outputs, plots = (numbered(name, count) for name in (options.output, options.plot))
    is_in_time = has_times or bool(options.times)
    results = _IN_TIME if is_in_time else RESULT_SUFFIXES
    # A saved space may have times of its own.
    pictures = (*_PICTURES, ".gif") if is_in_time or options.space else _PICTURES
    checks = [(path, results) for path in outputs if path]
    checks += [(path, _TABLE) for path in numbered(options.schedule, count) if path]
    check_outputs(options, checks + [(path, pictures) for path in plots if path])
    return list(zip(outputs, plots, strict=True))
