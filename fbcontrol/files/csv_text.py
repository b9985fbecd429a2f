"""The text of a table: its encoding, its delimiter, and how numbers and names are spelled."""

import codecs
import csv
import io
import re
from itertools import islice
from typing import NamedTuple

from fbcontrol.errors import InputError

NUMBER = re.compile(r"[+-]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eEdD][+-]?[0-9]+)?")
MISSING = re.compile(r"[+-]?(nan|inf|infinity)|n/?a|null|none|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)

_NUMERIC_LINE = re.compile(r"""[\s"'.,;|+−-]*\d[\s\d"'.,;|+−eEdD-]*""")
_WORDS = re.compile(r'"[^"]*"|[^\W\d][^,;|\t]*')
_DECLARED_DELIMITER = re.compile(r'"?sep=([,;|\t])"?[\r\n]', re.IGNORECASE)
# The first pattern that occurs among the numbers gives the delimiter. Without any, it is a comma.
_DELIMITERS = {
    ";": ";",
    r"\|": "|",
    r',[ \t"]|[ \t"],(?!\d)': ",",
    r"\t": "\t",
    r'[\d."] +["\d.+−-]': " ",
}
_DATE_OR_TRUTH = re.compile(
    r"true|false|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W\d]+", re.IGNORECASE
)


class Row(NamedTuple):
    """The cells of a row, without padding or empty cells at its end, and its line in the file."""

    line: int
    cells: list[str]


def split_rows(content: bytes) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter between their cells."""
    text = _decoded(content)
    declared = _DECLARED_DELIMITER.match(text)
    delimiter = declared[1] if declared else _delimiter(text)
    if delimiter == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for padded in reader:
            cells = [cell.strip() for cell in padded]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (declared and line == 1):
                rows.append(Row(line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} is not CSV ({error}). Check its quotes.") from error
    return rows, delimiter


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif (even := content[:200:2].count(0)) != (odd := content[1:200:2].count(0)):
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    else:
        encoding = "utf-8"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = content.decode("cp1252", "replace")  # Numbers are the same in every code page.
    if "\0" in text or content.startswith(b"PK\3\4"):
        raise InputError("this is not a text file. Save the table as CSV.")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z.


def _delimiter(text: str) -> str:
    lines = [line.strip() for line in islice(io.StringIO(text, newline=""), 1000)]
    numeric = [line for line in lines if _NUMERIC_LINE.fullmatch(line)]
    sample = "\n".join((numeric or [_WORDS.sub("", line) for line in lines])[-10:])
    return next(
        (found for pattern, found in _DELIMITERS.items() if re.search(pattern, sample)), ","
    )


def plain_number(cell: str) -> str:
    """A cell without the apostrophe or the typographic minus that a number may come with."""
    return cell.strip("'").replace("−", "-")


def name_to_cell(name: str) -> str:
    """Spell a name so that no spreadsheet takes it for a formula, a number or a date."""
    plain = name[:1].isalpha() and name == name.strip()
    if not plain or MISSING.fullmatch(name) or _DATE_OR_TRUTH.fullmatch(name):
        closing = "'" if name.endswith("'") or name != name.rstrip() else ""
        name = f"'{name}{closing}"
    if re.search(r'[,;|"\t\r\n]', name):
        return '"' + name.replace('"', '""') + '"'
    return name


def cell_to_name(cell: str) -> str:
    """The name that a header cell spells."""
    return cell[1:].removesuffix("'") if cell.startswith("'") else cell
