"""The layout of a table: a preamble, the header, units, the rows of data, and a footer."""

import re
from collections import Counter
from itertools import islice
from typing import NamedTuple

from fbcontrol.errors import InputError
from fbcontrol.files.cells import NUMBER, Kind, Row, kind_of
from fbcontrol.files.headings import (
    Timing,
    folded,
    is_other_unit,
    is_time_unit,
    is_unit,
    split_unit,
    timing,
    unbracketed,
)

type Shape = tuple[Kind, ...]

_READINGS = (Kind.NUMBER, Kind.STAMP)
_TOTAL = re.compile(r"(grand )?totals?|summ?e?|mean|average|avg|mittelwert")
_SUMMARY = re.compile(
    rf"({_TOTAL.pattern}|min(imum)?|max(imum)?|median|st\.?d?\.? ?dev\w*|std|count|samples|records"
    r"|rows|points|scans|duration|number of|end of|checksum)\b.*|.*[:=]"
)


class Layout(NamedTuple):
    """The parts of a table that matter.

    Attributes:
        heading: The header and the rows below it, such as that of the units; or none.
        body: The rows of data.
        preamble: The rows and comments above both.
    """

    heading: list[Row]
    body: list[Row]
    preamble: list[Row]


def lay_out(rows: list[Row], delimiter: str) -> Layout:
    """Find the header and the data. The delimiter is empty for the rows of a spreadsheet."""
    comments = [row for row in rows if _is_comment(row)]
    rows = [row for row in rows if not _is_comment(row)]
    shape = _usual_shape(rows)
    start = _start(rows, shape)
    body = rows[start : _end(rows, start, shape)]

    heading = _best_heading(rows[:start], comments, body, shape, delimiter)
    if delimiter == "," and len(shape) == 2 and not heading:
        _refuse_lone_decimal_commas(body, titled=start > 0)
    repeated = [row.cells for row in heading]
    body = [row for row in body if row.cells not in repeated] or body
    _refuse_second_header(body, _key(shape))
    if delimiter:
        _check_lengths(body, heading, shape, delimiter)
    top = (heading or body)[0].line
    return Layout(heading, body, [row for row in rows[:start] + comments if row.line < top])


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    overflown = re.fullmatch("#{3,}", first) and kind_of(row.cell(1)) in _READINGS  # In Excel.
    return first.startswith("#") and kind_of(first) is Kind.TEXT and not overflown


def _uncommented(row: Row, delimiter: str) -> Row:
    """A comment as a header. Before a delimiter, # is the name of the row numbers."""
    if first := row.cells[0].lstrip("# "):
        return row._replace(cells=[first, *row.cells[1:]])
    return Row.of(row.line, row.cells[1:]) if delimiter in (" ", "\t") else row


def _shape(row: Row) -> Shape:
    return tuple(map(kind_of, row.cells))


def _usual_shape(rows: list[Row]) -> Shape:
    """What the cells of a typical row of data hold. Rows that begin with a label come second."""
    unlabelled = (row for row in rows if kind_of(next(filter(None, row.cells))) is not Kind.TEXT)
    for candidates in (unlabelled, iter(rows)):
        shapes = (shape for shape in map(_shape, candidates) if Kind.NUMBER in shape)
        if counts := Counter(islice(shapes, 200)):
            return max(reversed(counts), key=lambda shape: counts[shape] * _weight(shape))
    if len(rows) > 1 and Kind.STAMP in (shape := _shape(rows[-1])):
        return shape
    for row in rows[-1:]:
        for cell in row.cells:
            if (match := NUMBER.match(cell)) and is_unit(cell[match.end() :].strip()):
                raise InputError(
                    f"line {row.line}: {cell!r} is a number with a unit. Keep only the numbers in "
                    "the cells, and put each unit in the header, as in 'time (s)'."
                )
    raise InputError("there are no rows of numbers.")


def _weight(shape: Shape) -> float:
    """Favours rows of many readings and little text, unlike a logger's list of its channels."""
    return sum(kind in _READINGS for kind in shape) / (1 + shape.count(Kind.TEXT))


def _key(shape: Shape) -> int:
    """The first column that holds readings."""
    return next(index for index, kind in enumerate(shape) if kind in _READINGS)


def _reach(shape: Shape) -> int:
    """The number of columns up to the last that holds readings."""
    return max(index for index, kind in enumerate(shape) if kind in _READINGS) + 1


def _is_like(row: Row, shape: Shape) -> bool:
    """Whether a row has the first of the usual readings, and most of them."""
    found = [kind_of(row.cell(i)) is kind for i, kind in enumerate(shape) if kind in _READINGS]
    return found[0] and sum(found) > len(found) / 2


def _start(rows: list[Row], shape: Shape) -> int:
    """The first row of data, even if it has gaps or mistakes."""
    start = next(index for index, row in enumerate(rows) if _is_like(row, shape))
    while start > 0 and _may_be_data(rows[:start], shape):
        start -= 1
    return start


def _may_be_data(rows: list[Row], shape: Shape) -> bool:
    """Whether the last of the rows on top of the data is one of them."""
    row, above = rows[-1], rows[-2] if len(rows) > 1 else None
    key, kinds = _key(shape), _shape(row)
    first = row.cell(key)
    if kind_of(first) in (shape[key], Kind.MISSING):
        return True
    if _times(row) or is_time_unit(unbracketed(first)):
        return False
    if above and (_times(above) or _has_coordinates(above)) and re.match(r"[+-]?\.?\d", first):
        return not is_unit(first) and not _is_setting(above)
    if above is None and len(shape) > 2:
        return False  # Channels may be named 1, 2, 3.
    has_numbers = Kind.NUMBER in kinds or Kind.MISSING in kinds
    return has_numbers and len(kinds) >= min(len(shape), key + 2)


def _end(rows: list[Row], start: int, shape: Shape) -> int:
    """Where the footer begins. A last row that may be data with a mistake is no part of it."""
    key, end = _key(shape), len(rows)
    while end > start + 1 and (
        kind_of(rows[end - 1].cell(key)) is not shape[key] or _is_total(rows[end - 1], rows[start])
    ):
        end -= 1
    while end < len(rows) and not _is_footer(rows[end], shape):
        end += 1
    return end


def _is_total(row: Row, first: Row) -> bool:
    """Whether a row is labelled as a sum, in a table whose rows all have labels."""
    return bool(_TOTAL.fullmatch(folded(row.cells[0])) and row.cells[0] != first.cells[0])


def _is_footer(row: Row, shape: Shape) -> bool:
    label = next(filter(None, row.cells))
    if _SUMMARY.fullmatch(folded(label)):
        return True
    if any(kind_of(row.cell(i)) is kind is Kind.NUMBER for i, kind in enumerate(shape)):
        return False
    is_prose = re.match(r"[^-+.\d]|\d+ [^\W\d]{3}|[-+.]{2}", label)  # Such as "3 rows written".
    return kind_of(label) is Kind.STAMP or (kind_of(label) is Kind.TEXT and bool(is_prose))


def _best_heading(
    above: list[Row], comments: list[Row], body: list[Row], shape: Shape, delimiter: str
) -> list[Row]:
    """The heading above the data, or in a comment as from NumPy if that is the better one."""
    widths = range(_reach(shape), max(len(row.cells) for row in body[:200]) + 1)
    comments = [_uncommented(row, delimiter) for row in comments if row.line < body[0].line]
    plain = _heading(above, widths, delimiter)
    commented = _heading(comments, widths, delimiter, commented=True)
    if not plain or not commented:
        return plain or commented
    is_better = plain[-1].line < commented[0].line and _times(commented[0]) and not _times(plain[0])
    return commented if is_better else plain


def _heading(above: list[Row], widths: range, delimiter: str, commented: bool = False) -> list[Row]:
    """The header and the rows below it, out of those above the data."""
    for top in range(max(len(above) - 4, 0), len(above) - 1):
        count = len(above[top].cells)
        fits = count in widths if delimiter == " " else count >= min(widths.start, 2)
        if fits and not _is_setting(above[top]) and _describe(above[top], above[top + 1 :]):
            return above[top:]
    if not above or not (names := above[-1].cells):
        return []
    if len(names) in widths:
        is_title = commented and kind_of(names[0]) in _READINGS
        is_title |= _is_setting(above[-1]) and (len(names) == 2 or names[0].endswith((":", "=")))
    elif commented:
        is_title = names[0] != "#"
    else:
        is_title = sum(map(bool, names)) == 1 or delimiter == " "
    return [] if is_title else above[-1:]


def _is_setting(row: Row) -> bool:
    """Whether a row is like `Date, 2026-03-01` or `Time: 20`."""
    kinds = _shape(row)
    return Kind.STAMP in kinds or (row.cells[0].endswith((":", "=")) and Kind.NUMBER in kinds)


def _describe(header: Row, below: list[Row]) -> bool:
    """Whether rows describe the columns that `header` names, and are not the header themselves."""
    times = _times(header)
    if any(is_time_unit(unbracketed(row.cell(index))) for row in below for index in times):
        return len(below) == 1 or not any(map(_times, below))
    if times and any(len(cell) > 2 and is_other_unit(cell) for cell in below[0].cells):
        return True
    if any(map(_times, below)) or any(map(_has_coordinates, below)):
        return False
    is_quantity = len(header.cells) == 2 and header.cells[1][0].isdigit()  # Sample time, 1 s
    if is_quantity or len(header.cells) < len(below[0].cells):
        return False
    if times or _has_coordinates(header):
        return True
    units = [is_unit(cell) for cell in below[0].cells if cell]
    return len(below) == 1 and sum(units) > len(units) / 2


def _times(row: Row) -> list[int]:
    """The cells that name a time or a date."""
    ways = (timing(cell)[0] for cell in row.cells)
    return [index for index, way in enumerate(ways) if way not in (None, Timing.UNIT)]


def _has_coordinates(row: Row) -> bool:
    return {"x", "y"} <= {folded(split_unit(cell)[0]) for cell in row.cells}


def _refuse_lone_decimal_commas(body: list[Row], titled: bool) -> None:
    """Refuse pairs of whole numbers that look like one column with decimal commas."""
    texts = [",".join(row.cells) for row in body]
    if all(map(NUMBER.fullmatch, texts)) and (titled or re.search(",0[0-9]", " ".join(texts))):
        row = next(row for row in body if len(row.cells) == 2)
        raise InputError(
            f"line {row.line}: {','.join(row.cells)!r} could be two numbers, or one with a "
            "decimal comma. Give each column a name, or use decimal points."
        )


def _refuse_second_header(body: list[Row], key: int) -> None:
    for row in body:
        is_text = row.cell(key)[:1].isalpha() and not {*_shape(row)} & {*_READINGS}
        if is_text and (_times(row) or _has_coordinates(row)):
            raise InputError(
                f"line {row.line}: a second table begins here, with another header. "
                "Put each table in a file of its own."
            )


def _check_lengths(body: list[Row], heading: list[Row], shape: Shape, delimiter: str) -> None:
    """Refuse rows whose cells may have slipped into other columns."""
    top = (heading or body)[0]
    width = len(top.cells)
    unsplit = delimiter != "," or any("." in cell for row in body[:200] for cell in row.cells)
    readings = _reach(shape)
    for row in body:
        if len(row.cells) > width:
            in_place = row.fields == top.fields and unsplit
            if not in_place and not (unsplit and _ends_in_remarks(row, width, shape)):
                raise InputError(
                    f"line {row.line} has {len(row.cells)} cells, but the rows above it have "
                    f"{width}. Name every column, and look for an empty cell above, or a decimal "
                    "comma in a comma-separated file."
                )
        elif delimiter == " " and len(row.cells) < readings:
            raise InputError(
                f"line {row.line} has {len(row.cells)} of {readings} cells, and spaces do not "
                "show which are empty. Write NaN in their place, or remove the row."
            )


def _ends_in_remarks(row: Row, width: int, shape: Shape) -> bool:
    """Whether the cells beyond the header are remarks, and have not been pushed there."""
    last, *beyond = _shape(row)[width - 1 :]
    in_place = last is not Kind.NUMBER or shape[width - 1 : width] == (Kind.NUMBER,)
    return in_place and all(kind in (Kind.TEXT, Kind.EMPTY) for kind in beyond)
