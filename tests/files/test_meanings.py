"""Tables that are easy to misread: times in parts or in digits, series side by side, outlines."""

import pytest

from fbcontrol.errors import InputError
from fbcontrol.files.outline import read_outline
from fbcontrol.files.tables import read_series

pytestmark = pytest.mark.filterwarnings("error")

DAY = 86400
LATER = [0, DAY + 3600]


@pytest.fixture
def saved(tmp_path):
    def saved(rows):
        (path := tmp_path / "a.csv").write_text(rows.replace("|", "\n") + "\n", encoding="utf-8")
        return path

    return saved


@pytest.fixture
def times(saved):
    def times(rows, **options):
        """The times of these rows, with a column of values added."""
        header, *body = rows.split("|")
        path = saved("|".join([f"{header},U", *(f"{row},{n}.5" for n, row in enumerate(body))]))
        return read_series(path, "U", **options)[0].tolist()

    return times


@pytest.mark.parametrize(
    ("rows", "seconds"),
    [
        ("Year,Month,Day,Time|2025,12,31,08:00:00|2026,1,1,09:00:00", LATER),
        ("yy,mm,dd,Time|26,Feb,28,08:00:00|26,Mar,1,09:00:00", LATER),
        ("Day,Time|1,08:00:00|2,09:00:00", LATER),
        ("Day,Time|1,23:00:00|2,01:00:00", [0, 7200]),
        ("Day,Time|1,01:00:00|2,26:00:00", LATER),
        ("When,Time|Sunday,08:00:00|Mon,09:00:00", LATER),
        ("Date,Day,Time|2026-01-04,Sun,08:00:00|2026-01-05,Mon,09:00:00", LATER),
        ("Date,Time|2026-01-05,08:00:00|,09:00:00|2026-01-06,09:00:00", [0, 3600, DAY + 3600]),
        ("Date,Time|05 Jan,08:00:00|05 Jan,09:00:00", [0, 3600]),
        ("Date,Hour|2026-01-29,6|2026-01-29,18|2026-01-30,7", [0, DAY / 2, DAY + 3600]),
        ("Date,hr,min|2026-01-29,6,30|2026-01-30,7,31", [0, DAY + 3660]),
        ("Date,min,max|2026-01-29,6,30|2026-01-30,7,31", [0, DAY]),
        ("Time,Hour|2026-01-29 06:00,6|2026-01-30 07:00,7", LATER),
        ("Time,ms|12:00:00,900|12:00:01,100", [0, 0.2]),
        ("Time,ms|12:00:00,0|12:00:01,1000", [0, 1]),
        ("Time,Zone|01:30:00,+01:00|03:00:00,+02:00", [0, 1800]),
        # Numbers that are the whole time.
        ("Date,time|2026-01-29,5|2026-01-30,25", [5, 25]),
        ("day,time|1,0|2,86400|3,172800", [0, DAY, 2 * DAY]),
        ("min,sec|0,0|1,70|2,140", [0, 70, 140]),
        ("t,h,m|0,1,2|1,5,3|2,9,9", [0, 1, 2]),
        ("time|0|30|100", [0, 30, 100]),
        ("time|0000|0010|0020", [0, 10, 20]),
        ("time|0.10|0.20|0.30|0.40|0.50|1.00", [0.1, 0.2, 0.3, 0.4, 0.5, 1]),
        ("time (s)|0850|0855|0900", [850, 855, 900]),
        # Digits.
        ("time (hhmm)|2355|5|0010", [0, 600, 900]),
        ("HHMMSS|95959.5|100000", [0, 0.5]),
        ("time (hh.mm)|12.5|12.59|13", [0, 540, 600]),
        ("time (mm.ss)|0.59|1.01", [0, 2]),
        ("Date,time_hhmm|20260131,0800|20260201,0900", LATER),
        ("date (ddmmyy),Time|310126,08:00:00|10226,09:00:00", LATER),
        ("TIMESTAMP|202601312330|202602010000", [0, 1800]),
        ("date (yy/mm/dd)|26/01/29|26/01/30", [0, DAY]),
    ],
)
def test_the_whole_time_is_read(times, rows, seconds):
    assert times(rows) == seconds


@pytest.mark.parametrize(
    ("rows", "time"),
    [
        ("Data,Ora|5 gen 2026,08:00:00|6 gen 2026,09:00:00", "Ora"),
        ("Tag,Zeit|Mo,08:00:00|Di,09:00:00", "Zeit"),
        ("Month,Time|1,08:00:00|2,09:00:00", "Time"),
        ("Time,Zone|01:30:00,CET|03:00:00,CEST", "Time"),
        ("Date,Hours|2026-01-29,6|2026-01-30,3", "Date"),
        ("Datum,Uhrzeit|2026-01-29,8.30|2026-01-30,9.15", "Datum"),
        ("Date,Time|2026-01-29,6|2026-01-30,12|2026-01-31,18", "Time"),
        ("min,sec|0,0|1,10|2,20", "sec"),
        ("time,ms|1,900|2,100", "time"),
    ],
)
def test_a_part_that_cannot_be_joined_is_asked_about(times, rows, time):
    with pytest.raises(InputError, match=f"may be a part of the time.*time='{time}'"):
        times(rows)
    assert times(rows, time=time)


def test_values_are_no_part_of_the_time(saved):
    assert read_series(saved("Time,ms|12:00:00,900|12:00:01,100"))[0].tolist() == [0, 1]
    assert read_series(saved("Date,Hour,U|2026-01-29,6,1|2026-01-30,7,2"))[1].tolist() == [1, 2]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("Time|0850|0855", r"clock time.*\(hhmm\)"),
        ("Time|1250|1255|1300", r"clock time.*\(hhmm\)"),
        ("Date,Time|20260131,125950|20260131,125955", r"clock time.*\(hhmmss\)"),
        ("Zeit|12.58|12.59|13.00", r"clock time.*\(hh.mm\)"),
        ("time (hhmm)|1250|1275|1300", "line 3"),
        ("Time|12:59:00|01:00:00", "clock of 12 hours"),
        ("Time|59:59.0|00:00.0", "add the hours"),
        ("Hour,Minute,Second|10,0,0|10,1,10", "whole time in one column"),
        ("Date,Time|05 Jan,08:00:00|06 Jan,09:00:00", "with a year.*like 2026-03-31"),
        ("Date|26/01/29|26/01/30", r"yy/mm/dd\)' for 2026-01-29.$"),
    ],
)
def test_the_cause_is_named(times, rows, cause):
    with pytest.raises(InputError, match=cause):
        times(rows)


def test_day_first_does_not_turn_days_into_years(times):
    with pytest.raises(InputError, match="yy/mm/dd"):
        times("Date|26/01/29|26/01/30", day_first=True)
    assert times("Date|14/03/26|15/03/26", day_first=True) == [0, DAY]


def test_a_second_table_is_named(saved):
    with pytest.raises(InputError, match="line 5: a second table"):
        read_series(saved("time,U|0,1|10,2||time,V|20,3|30,4"), "U")


def test_units_in_cells_are_named(saved):
    with pytest.raises(InputError, match="'10 s' is a number with a unit"):
        read_series(saved("time,U|0 s,1 °C|10 s,2 °C"))


@pytest.mark.parametrize("delimiter", " ,\t")
def test_the_row_names_of_r(saved, delimiter):
    path = saved('"time" "U"|"1" 0 1.5|"2" 10 2.5'.replace(" ", delimiter))
    assert [array.tolist() for array in read_series(path)] == [[0, 10], [1.5, 2.5]]


@pytest.mark.parametrize("second", ["time.1", "Time 2", "Time", "time_V"])
def test_series_side_by_side_keep_their_times(saved, second):
    path = saved(f"time,U,{second},V|0,1,0,4|10,2,5,6")
    assert read_series(path, "U")[0].tolist() == [0, 10]
    with pytest.raises(InputError, match=f"'V' could be in 'time' or '{second}'"):
        read_series(path, "V")
    assert read_series(path, "V", time=second)[0].tolist() == [0, 5]


@pytest.mark.parametrize("code", ["-9999", "-999.9", "+9.90000000E+37", "32767"])
def test_fault_codes_are_warned_of(saved, code):
    with pytest.warns(UserWarning, match="line 3.*for a fault"):
        read_series(saved(f"t,U|0,20.5|1,{code}|2,21.5"))
    assert read_series(saved("t,U|0,990|1,999|2,995"))[1][1] == 999


def test_a_unit_in_the_preamble_is_warned_of(saved):
    with pytest.warns(UserWarning, match="'min', not in seconds"):
        read_series(saved("Time unit,min|Temp unit,C||time,U|0,1|10,2"))


@pytest.mark.parametrize("header", ["y_m,x_m", "Y pos,X pos", "posY,posX", "ycoord,xcoord"])
def test_the_axes_of_an_outline_are_found_in_longer_names(saved, header):
    assert read_outline(saved(f"{header}|0,0|0,2|1,2")).tolist() == [[0, 0], [2, 0], [2, 1]]


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("r,theta|2,0|3,1.57|3,3.14", "'theta' is an angle"),
        ("a (deg),r|0,2|90,3|180,2", "is an angle"),
        ("x,y,z|0,0,0|2,0,0|2,1,5", "'z' varies"),
        ("x,y|0,0|4,0|4,4|0,4||-3,3|-3,2|-2,1", "second loop may begin on line 7"),
    ],
)
def test_what_is_no_outline_is_refused(saved, rows, cause):
    with pytest.raises(InputError, match=cause):
        read_outline(saved(rows))


def test_the_halves_of_one_outline_may_stand_apart(saved):
    assert len(read_outline(saved("x,y|9,1|5,2|0,1||0,0|5,-1|9,0"))) == 6


@pytest.mark.parametrize("header", ["x (mm),y (mm)", "x_mm,y_mm", "x,y|mm,mm"])
def test_an_outline_stands_as_it_is_with_a_warning(saved, header):
    with pytest.warns(UserWarning, match="'mm', not in metres"):
        assert read_outline(saved(f"{header}|0,0|10,0|10,10")).max() == 10
