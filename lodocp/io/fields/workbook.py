"""Excel workbooks. A sheet is read as its CSV file would be, with the formulas' saved results."""

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import openpyxl
from openpyxl.worksheet._read_only import ReadOnlyWorksheet

from lodocp.io.fields import text
from lodocp.io.fields.cells import split_cells
from lodocp.io.fields.common import Field, Shape, check_count, choose, combine_fields
from lodocp.io.fields.headers import bare
from lodocp.io.fields.messages import decoding, listing, refusal, remark
from lodocp.io.fields.table import read_table

_MAX_ROWS = 2**20


@contextmanager
def _opened(path: Path) -> Iterator[tuple[dict[str, ReadOnlyWorksheet], openpyxl.Workbook]]:
    """Yield the sheets with the results of their formulas, and the workbook with the formulas."""
    with decoding(path, "Excel"), path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        with zipfile.ZipFile(file) as archive:
            if sum(member.file_size for member in archive.infolist()) > text.MAX_TEXT_BYTES:
                limit = f"{text.MAX_TEXT_BYTES >> 20} MiB"
                raise refusal(path, f"unpacks to more than the limit of {limit}; save it as .npy")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        formulas = openpyxl.load_workbook(file, read_only=True, keep_links=False)
        yield {sheet.title: sheet for sheet in book.worksheets}, formulas


def only_sheet(path: Path) -> str:
    """Return the CSV text of the one sheet that has numbers."""
    with _opened(path) as (sheets, formulas):
        contents = {key: _as_text(path, sheet) for key, sheet in sheets.items()}
        for key, sheet in sheets.items():
            _require_results(path, formulas[key], sheet)
    filled = [key for key, (_, numbers) in contents.items() if numbers] or list(contents)[:1]
    if len(filled) > 1:
        raise refusal(path, f"has numbers in the sheets {listing(filled)}; save one as CSV")
    return contents[filled[0]][0]


def read_workbook(path: Path, name: str | None, shape: Shape | None) -> Field:
    """Read a sheet. `name` is a sheet, a column or `sheet/column`."""
    with _opened(path) as (sheets, formulas):
        title, _, column = (name or "").partition("/")
        if title.lower() in map(str.lower, sheets):
            (title,) = choose(path, sheets, title)
            chosen = [_as_text(path, sheets[title])[0]]
            keys = [title]
            name = column or (title if _has_column(path, chosen[0], title) else None)
        else:
            contents = {key: _as_text(path, sheet) for key, sheet in sheets.items()}
            filled = {key: content for key, (content, numbers) in contents.items() if numbers}
            filled = filled or {key: content for key, (content, _) in contents.items() if content}
            for key in sheets.keys() - filled.keys():  # It may only seem to be empty.
                _require_results(path, formulas[key], sheets[key])
            keys = choose(path, filled, name if len(filled) > 1 else None)
            chosen = [filled[key] for key in keys]
        for key in keys:
            _require_results(path, formulas[key], sheets[key])
    return combine_fields(path, [read_table(path, content, name, shape) for content in chosen])


def _require_results(path: Path, formulas: ReadOnlyWorksheet, results: ReadOnlyWorksheet) -> None:
    """Refuse formulas that no spreadsheet program has computed, as scripts write them."""
    formulas.reset_dimensions()
    rows = zip(formulas.iter_rows(), results.iter_rows(), strict=False)
    cells = [(a, b) for row in rows for a, b in zip(*row, strict=False) if a.data_type == "f"]
    remedy = "open and save the workbook in a spreadsheet program, or write the values"
    for formula, result in cells:
        if result.value is None and result.data_type != "str":  # That type is an empty text.
            place = f"{formulas.title}!{formula.coordinate}"
            raise refusal(path, f"the formula in {place} has no saved result; {remedy}")
    if cells and all(result.value == 0 for _, result in cells):
        cause = f"all formulas in {formulas.title} have the saved result 0, as if never computed"
        remark(path, f"{cause}; if so, {remedy}")


def _has_column(path: Path, content: str, name: str) -> bool:
    """Return whether a sheet that is asked for by its title also has a column of that name."""
    header = [bare(cell).lower() for cell in split_cells(path, content).header]
    return len(header) > 1 and name.lower() in header


def _as_text(path: Path, sheet: ReadOnlyWorksheet) -> tuple[str, bool]:
    """Return a sheet's rows with semicolons between the cells, and whether any is a number."""
    check_count(path, (sheet.max_row or 0) * (sheet.max_column or 0))
    sheet.reset_dimensions()  # Some programs state too few.
    lines: list[str] = []
    count = 0
    numbers = False
    for row in sheet.iter_rows(values_only=True):
        count += len(row)
        check_count(path, count)
        if len(lines) == _MAX_ROWS:
            raise refusal(path, f"has more rows than the limit of {_MAX_ROWS}; save it as CSV")
        numbers = numbers or any(isinstance(value, int | float) for value in row)
        lines.append(";".join(map(_cell, row)))
    return "\n".join(lines).rstrip(), numbers


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, int | float):
        return repr(value + 0)
    words = " ".join(str(value).replace('"', "'").split())
    return words if words.startswith("#") else f'"{words}"'
