"""The layout of a table: titles, comments, the header, and the rows of numbers below them."""

import re
from itertools import chain

import numpy as np

from fbcontrol.arrays import Floats, Indices
from fbcontrol.errors import InputError
from fbcontrol.files.csv_text import MISSING, NUMBER, Row, plain_number, split_rows

_UNIT = re.compile(r"\(.*\)|\[.*\]|[mc]?m|m?s|m/s|K|°C|-|")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_TO_PYTHON = str.maketrans(",dD", ".ee")


def parse_table(content: bytes) -> tuple[list[str], Floats, Indices]:
    """The header's cells if there is a header, the numbers, and the line of each row of them."""
    rows, delimiter = split_rows(content)
    header, body = _header_and_body(rows, delimiter)
    columns = _numeric_columns(header, body)
    width = len(header or body[0].cells)
    body = [_number_cells(row, columns, width) for row in body]
    _check_decimal_marks(body, usual="," if delimiter == ";" else ".")
    header = [header[column] for column in columns] if header else []
    return header, _values(body), np.array([row.line for row in body])


def _is_value(cell: str) -> bool:
    """Whether a cell is a number, or stands for a missing one."""
    return bool(NUMBER.fullmatch(cell.replace("−", "-")) or MISSING.fullmatch(cell))


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not _is_value(row.cells[0])


def _header_and_body(rows: list[Row], delimiter: str) -> tuple[list[str], list[Row]]:
    """The header's cells, if there is one, and the rows of numbers. Titles and comments go."""
    comments = [row for row in rows if _is_comment(row)]
    rows = [row for row in rows if not _is_comment(row)]
    start = _first_row_of_data(rows)
    width = max(len(row.cells) for row in rows[start : start + 2])
    above, body = [row.cells for row in rows[:start]], rows[start:]

    if len(above) > 1 and len(above[-2]) == width and all(map(_UNIT.fullmatch, above[-1])):
        above.pop()
    if not above:  # NumPy writes its header as a comment.
        uncommented = [_uncommented(row.cells) for row in comments if row.line < body[0].line]
        above = [cells for cells in uncommented[-1:] if len(cells) == width]
    header = above[-1] if above else []
    if delimiter == "," and width == 2 and len(header) < 2:
        _refuse_lone_decimal_commas(body, titled=bool(header))
    is_title = len(header) != width and (sum(map(bool, header)) == 1 or delimiter == " ")
    return [] if is_title else header, body


def _first_row_of_data(rows: list[Row]) -> int:
    starts = (i for i, row in enumerate(rows) if _is_value(next(filter(None, row.cells))))
    if (start := next(starts, None)) is None:
        if len(rows) < 2:
            raise InputError("there are no rows of numbers.")
        return 1  # The rows have labels, or reading them will say what is wrong.
    # Text and numbers just above are data too, unless they are like "time, 1, 2, 3" on top.
    width = len(rows[start].cells)
    while start > 0 and len(above := rows[start - 1].cells) >= width:
        if not any(map(_is_value, above)) or (start == 1 and width > 2):
            break
        start -= 1
    return start


def _uncommented(cells: list[str]) -> list[str]:
    first = cells[0].lstrip("# ")
    return [first, *cells[1:]] if first else cells[1:]


def _refuse_lone_decimal_commas(body: list[Row], titled: bool) -> None:
    """Refuse pairs of whole numbers that look like one column with decimal commas."""
    texts = [",".join(row.cells) for row in body]
    if all(map(NUMBER.fullmatch, texts)) and (titled or re.search(",0[0-9]", " ".join(texts))):
        row = next(row for row in body if len(row.cells) == 2)
        raise InputError(
            f"line {row.line}: {','.join(row.cells)!r} could be two numbers, or one with a "
            "decimal comma. Give each column a name, or use decimal points."
        )


def _numeric_columns(header: list[str], body: list[Row]) -> list[int]:
    """All columns but those that are blank throughout, or have a name and hold only remarks."""
    columns = []
    for index in range(len(header or body[0].cells)):
        cells = (row.cells[index] for row in body if index < len(row.cells))
        named = any(header[index : index + 1])
        first = next(filter(None, cells), None)
        if first is None:
            skipped = not named
        else:
            skipped = named and all(_is_remark(cell) for cell in chain([first], cells))
        if not skipped:
            columns.append(index)
    if not columns:
        raise InputError("there are no columns of numbers.")
    return columns


def _is_remark(cell: str) -> bool:
    return not cell or (cell[0].isalpha() and not _is_value(cell))


def _number_cells(row: Row, columns: list[int], width: int) -> Row:
    """The cells of a row in these columns, which must all be numbers."""
    if len(row.cells) > width:
        raise InputError(
            f"line {row.line} has {len(row.cells)} cells, but the rows above it have {width}. "
            "Look for an empty cell above, or a decimal comma in a comma-separated file."
        )
    padded = row.cells + [""] * (width - len(row.cells))
    cells = [plain_number(padded[column]) for column in columns]
    for column, cell in zip(columns, cells, strict=True):
        if not NUMBER.fullmatch(cell):
            fault = f"{cell[:40]!r} is not a plain number" if cell else "the cell is empty"
            raise InputError(
                f"line {row.line}, column {column + 1}: {fault}. Correct it, or remove the row."
            )
    return Row(row.line, cells)


def _values(rows: list[Row]) -> Floats:
    values = np.empty((len(rows), len(rows[0].cells)))
    for index, (line, cells) in enumerate(rows):
        values[index] = " ".join(cells).translate(_TO_PYTHON).split()
        if np.isinf(values[index]).any():
            raise InputError(f"line {line}: a number is too large.")
    return values


def _check_decimal_marks(rows: list[Row], usual: str) -> None:
    """Refuse a table in which a point or a comma may separate thousands."""
    other = "." if usual == "," else ","
    unusual = [(line, cell) for line, cells in rows for cell in cells if other in cell]
    if not unusual:
        return
    line, cell = unusual[0]
    if any(usual in cell for _, cells in rows for cell in cells):
        raise InputError(
            f"line {line}: {cell!r} has '{other}' where other numbers have '{usual}'. "
            "Use one decimal mark, and no thousands separators."
        )
    if all(_THOUSANDS.fullmatch(cell) for _, cell in unusual):
        raise InputError(
            f"line {line}: the '{other}' in {cell!r} could be a decimal mark or separate "
            f"thousands. Use '{usual}' for decimals, and no thousands separators."
        )
