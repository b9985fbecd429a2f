"""The sheets of a workbook, as rows of cells like those of a text file."""

import datetime
import io
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

from fbcontrol.errors import InputError
from fbcontrol.files.cells import Row
from fbcontrol.files.formulas import Fault, faulty_cells

_SIGNATURES = (b"PK\3\4", b"\xd0\xcf\x11\xe0")  # A zip archive, and Microsoft's older container.
_DAY_ZERO = datetime.datetime(1899, 12, 31)


def is_workbook(content: bytes) -> bool:
    """Whether a file begins as .xlsx, .ods and .xls files do."""
    return content.startswith(_SIGNATURES)


def read_sheets(content: bytes, sheet: str | None) -> dict[str, list[Row]]:
    """The rows that are not blank, of the sheet with this name, or else of each visible one."""
    import python_calamine as calamine

    try:
        with calamine.load_workbook(io.BytesIO(content)) as book:
            if sheet is not None and sheet not in book.sheet_names:
                known = ", ".join(map(repr, book.sheet_names))
                raise InputError(f"there is no sheet {sheet!r}. Its sheets are {known}.")
            visible = [
                about.name
                for about in book.sheets_metadata
                if about.visible == calamine.SheetVisibleEnum.Visible
                and about.typ == calamine.SheetTypeEnum.WorkSheet
            ]
            grids = {
                name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in (visible if sheet is None else [sheet])
            }
        faults = {name: faulty_cells(content, name) for name in grids}
    except (calamine.CalamineError, BadZipFile, ParseError, KeyError) as error:
        raise InputError(
            f"this is not a text file, nor a spreadsheet that can be opened ({error}). "
            "Save the table as CSV, .xlsx or .ods, without a password."
        ) from error
    return {name: _rows(grid, faults[name]) for name, grid in grids.items()}


def _rows(grid: list[list], faults: list[Fault]) -> list[Row]:
    for row, column, text in faults:
        grid += [[] for _ in range(row + 1 - len(grid))]
        grid[row] += [""] * (column + 1 - len(grid[row]))
        grid[row][column] = text
    rows = (Row.of(line, list(map(_text, values))) for line, values in enumerate(grid, 1))
    return [row for row in rows if row.cells]


def _text(value: object) -> str:
    """A cell's value, spelled in full and in a way that has one meaning."""
    match value:
        case float():
            return repr(value).removesuffix(".0")
        case datetime.datetime() if value.year <= 1900:  # A time that has run past 24 hours.
            return _text(value - _DAY_ZERO)
        case datetime.date() if value.year <= 1900:
            return _text(value - _DAY_ZERO.date())
        case datetime.timedelta() if value.days < 0:
            return f"-{-value}"
    return str(value)
