"""Tables in .xlsx and .ods files."""

import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from fbcontrol.errors import InputError
from fbcontrol.files.outline import read_outline
from fbcontrol.files.tables import read_series

pytestmark = pytest.mark.filterwarnings("error")


def write_xlsx(path, sheets):
    book = openpyxl.Workbook(write_only=True)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)


def ods_cell(value):
    match value:
        case None:
            return "<table:table-cell/>"
        case str() if value.startswith("="):
            return f'<table:table-cell table:formula="of:{value}"/>'
        case str() if value.startswith("#"):
            error = 'table:formula="of:=1" office:value-type="string" office:string-value=""'
            text = f"<text:p>{value}</text:p>"
            return f'<table:table-cell {error} calcext:value-type="error">{text}</table:table-cell>'
        case str():
            kind, attribute = "string", "string-value"
        case date():
            kind, attribute, value = "date", "date-value", value.isoformat()
        case time():
            kind, attribute, value = "time", "time-value", f"PT{value:%HH%MM%S.%f}S"
        case timedelta():
            minutes, seconds = divmod(int(value.total_seconds()), 60)
            kind, attribute = "time", "time-value"
            value = f"PT{minutes // 60:02}H{minutes % 60:02}M{seconds:02}S"
        case _:
            kind, attribute = "float", "value"
    return f'<table:table-cell office:value-type="{kind}" office:{attribute}="{value}"/>'


def write_ods(path, sheets):
    tables = "".join(
        f'<table:table table:name="{name}">'
        + "".join(f"<table:table-row>{''.join(map(ods_cell, r))}</table:table-row>" for r in rows)
        + "</table:table>"
        for name, rows in sheets.items()
    )
    body = f"<office:body><office:spreadsheet>{tables}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        spaces = " ".join(f'xmlns:{n}="urn:{n}"' for n in ("office", "table", "text", "calcext"))
        archive.writestr(
            "content.xml", f"<office:document-content {spaces}>{body}</office:document-content>"
        )


@pytest.fixture(params=["xlsx", "ods"])
def book(request, tmp_path):
    def book(**sheets):
        path = tmp_path / f"book.{request.param}"
        {"xlsx": write_xlsx, "ods": write_ods}[request.param](path, sheets)
        return path

    return book


@pytest.mark.parametrize(
    ("cells", "seconds"),
    [
        ([0, 1.125], 1.125),
        (["0", "1,5"], 1.5),
        ([datetime(2026, 2, 1, 23, 59, 58, 500000), datetime(2026, 2, 2)], 1.5),
        ([date(2026, 2, 1), date(2026, 2, 2)], 86400),
        ([time(23, 59), time(0, 1)], 120),
        ([timedelta(0), timedelta(hours=49, seconds=1)], 49 * 3600 + 1),
    ],
)
def test_times_in_cells_of_any_type(book, cells, seconds):
    rows = [["Run 3"], [None], [None, "T", "Time", 101], [None, "°C", "s", "V"]]
    rows += [[None, 1 / 8 + n, cell, "open" if n else 2] for n, cell in enumerate(cells)]
    times, values = read_series(book(log=[*rows, ["Mean", 0.625]]), "T")
    assert times.tolist() == [0, seconds] and values.tolist() == [0.125, 1.125]


def test_a_time_of_day_that_has_run_past_midnight(tmp_path):
    book = openpyxl.Workbook()
    for row in ([0.75, 1], [1, 2], [1.25, 3], [2.5, 4]):
        book.active.append(row)
        book.active.cell(row[1], 1).number_format = "hh:mm:ss"
    book.save(tmp_path / "book.xlsx")
    assert (read_series(tmp_path / "book.xlsx")[0] / 3600).tolist() == [0, 6, 12, 42]


def test_the_sheet_is_the_only_one_that_could_be_meant_or_is_asked_for(book):
    path = book(
        notes=[["Operator", "Ada"], ["Run", 3]],
        first=[["t", "T"], [0, 1], [1, 2]],
        second=[["t", "T", "U"], [0, 3, 5], [1, 4, 6]],
    )
    assert read_series(path, "U")[1].tolist() == [5, 6]
    assert read_series(path, "T", sheet="second")[1].tolist() == [3, 4]
    with pytest.raises(InputError, match=r"sheet 'first' or 'second'.*sheet="):
        read_series(path, "T")
    with pytest.raises(InputError, match=r"no sheet 'third'.*'notes', 'first', 'second'"):
        read_series(path, "T", sheet="third")


def test_a_fault_is_named_with_its_sheet_and_row(book):
    path = book(log=[[None], ["t", "T"], [0, 1], [1, None], [2, 3]])
    with pytest.raises(InputError, match="sheet 'log': line 4, column 2: the cell is empty"):
        read_series(path)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (["=A3+1", "=B3+1"], "column 1: the formula has no saved value"),
        ([2, "=B3+1"], "column 2: the formula has no saved value"),
        (["#REF!", "#REF!"], "column 1: '#REF!'"),
    ],
)
@pytest.mark.parametrize("below", [[], [[3, 4]]])
def test_formulas_without_values_do_not_vanish(book, row, cause, below):
    path = book(notes=[["Run 3"]], log=[["t", "T"], [0, 1], [1, 2], row, *below])
    with pytest.raises(InputError, match=f"line 4, {cause}"):
        read_series(path)


def test_formulas_without_values_do_no_harm_elsewhere(book):
    rows = [["t", "T", "U"], [0, 1, "=B2"], [1, 2, "#REF!"], ["Mean", "=AVERAGE(B2:B3)"]]
    assert read_series(book(log=rows), "T")[1].tolist() == [1, 2]


def test_an_outline(book):
    corners = [[0, 0], [2, 0], [2, 1]]
    path = book(other=[[0, 0], [5, 0], [0, 5]], shape=[["x", "y"], *corners])
    assert read_outline(path, sheet="shape").tolist() == corners


def test_a_damaged_file_is_refused(book):
    path = book(log=[[0, 1]])
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(InputError, match="nor a spreadsheet that can be opened"):
        read_series(path)
