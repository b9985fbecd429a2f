"""The text of a table: its encoding, its delimiter, and the cells between those."""

import codecs
import csv
import io
import re
from itertools import islice

from fbcontrol.errors import InputError
from fbcontrol.files.cells import Kind, Row, kind_of
from fbcontrol.files.stamps import STAMP_IN_LINE

_NUMERIC_LINE = re.compile(r"""[\s"'.,;|+−-]*\d[\s\d"'.,;|+−eEdD-]*""")
_WORDS = re.compile(r'"[^"]*"|[^\W\d][^,;|\t]*')
_QUOTED_TEXT = re.compile(r"""(?<![^,\r\n])"(?:'|[^\W\d])(?:[^"]|"")*"(?![^,\r\n])""")
_DECLARED_DELIMITER = re.compile(r'"?sep=([,;|\t])"?[\r\n]', re.IGNORECASE)
# The first pattern that most lines of numbers have gives the delimiter. Otherwise it is a comma.
_DELIMITERS = {
    ";": ";",
    r"\|": "|",
    r',[ \t"]|[ \t"],(?!\d)': ",",
    r"\t": "\t",
    r'[\d."] +["\d.+−-]': " ",
}
_NUMBER_FIRST = re.compile(r"""[\s"',;|]*[+−-]?\.?\d[\d.eE+-]*"?[\s,;|]""")
_LABELLED = re.compile(r"\S+( +[+-]?\.?\d\S*){2,}")
_R_TABLE = re.compile(r'"[^"]+"(?:[ ,;\t]"[^"]+")+\r?\n"\d+"[ ,;\t](?!"[-\d.,]+")')
_WORD_WITH_UNIT = re.compile(r"\S+(?: +(?:\([^()]*\)|\[[^\[\]]*\]))?")


def split_rows(content: bytes) -> tuple[list[Row], str]:
    """The rows that are not blank, and the delimiter between their cells."""
    text = _decoded(content)
    declared = _DECLARED_DELIMITER.match(text)
    delimiter = declared[1] if declared else _delimiter(text)
    rows = _spaced_rows(text) if delimiter == " " else _delimited_rows(text, delimiter)
    if _has_row_names(text, rows):
        rows[0] = Row.of(rows[0].line, ["", *rows[0].cells])
    return rows[1:] if declared else rows, delimiter


def _has_row_names(text: str, rows: list[Row]) -> bool:
    """Whether each row begins with a name that the header leaves out, as R writes tables."""
    return bool(_R_TABLE.match(text)) and {row.fields - 1 for row in rows[1:]} == {rows[0].fields}


def _delimited_rows(text: str, delimiter: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    try:
        for padded in reader:
            if (row := Row.of(line, padded)).cells:
                rows.append(row)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"line {line} is not CSV ({error}). Check its quotes.") from error
    return rows


def _spaced_rows(text: str) -> list[Row]:
    """The rows of a table with spaces between its cells, and within its stamps and names too."""
    lines = [line.strip() for line in io.StringIO(text, newline="")]
    quoted = (
        line if '"' in line or ":" not in line else STAMP_IN_LINE.sub(r'"\g<0>"', line)
        for line in lines
    )
    rows = _delimited_rows("\n".join(quoted).replace("\t", " "), " ")
    first = next((i for i, row in enumerate(rows) if kind_of(row.cells[0]) is not Kind.TEXT), 0)
    for index, row in enumerate(rows[:first]):
        names = _spaced_names(lines[row.line - 1], row.cells, len(rows[first].cells))
        rows[index] = Row.of(row.line, names)
    return rows


def _spaced_names(line: str, words: list[str], width: int) -> list[str]:
    """A line above the numbers, split into a name for each column if there is a way to."""
    comment = ["#"] if line.startswith(("#", "%")) else []
    line = line.lstrip("#% \t")
    if len(words) == width and not comment:
        return words
    one_stamp = re.sub(r"(?i)\b(date)\s+(time)\b", r"\1_\2", line)
    for names in (_WORD_WITH_UNIT.findall(one_stamp), re.split(r"\s{2,}|\t", line)):
        if len(names) == width and '"' not in line:
            return comment + names
    return words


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
    if "\0" in text and re.search(r"[\x01-\x08]", text):
        raise InputError("this is not a text file. Save the table as CSV, .xlsx or .ods.")
    return text.lstrip("\ufeff").removesuffix("\x1a")  # DOS ends a file with Ctrl-Z.


def _delimiter(text: str) -> str:
    head = "\n".join(line[:2000] for line in islice(io.StringIO(text, newline=""), 1000))
    head = _QUOTED_TEXT.sub("text", STAMP_IN_LINE.sub("0", head))
    lines = [line.strip() for line in head.splitlines()]
    led = [line for line in lines if _NUMBER_FIRST.match(line)]
    plain = [line for line in lines if _NUMERIC_LINE.fullmatch(line)]
    if len(plain) <= len(led) / 2:
        plain = [_WORDS.sub("", line) for line in led or lines]
    sample = [line for line in plain if re.search(r"[,;|\s]", line)][-10:]
    for pattern, delimiter in _DELIMITERS.items():
        if sample and sum(bool(re.search(pattern, line)) for line in sample) >= len(sample) / 2:
            return delimiter
    is_labelled = not led and any(_LABELLED.fullmatch(line) for line in lines)
    return " " if is_labelled and not re.search("[,;|]", "".join(lines[-3:])) else ","
