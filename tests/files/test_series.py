"""Series as people and loggers save them: the time column, units, clock times and dates."""

from contextlib import nullcontext

import numpy as np
import pytest

from fbcontrol.errors import InputError
from fbcontrol.files.outline import read_outline
from fbcontrol.files.tables import read_series

pytestmark = pytest.mark.filterwarnings("error")

SERIES = [[0, 10, 20], [20.5, 21, 21.7]]
DAY = 86400


@pytest.fixture
def read(tmp_path):
    def read(text, *column, **options):
        (path := tmp_path / "log.csv").write_text(text, encoding="utf-8")
        return [array.tolist() for array in read_series(path, *column, **options)]

    return read


def table(above, row, below=""):
    """Three rows from a pattern, with the scan number n, the time t and the temperature T."""
    rows = (row.format(n=n + 1, t=10 * n, T=SERIES[1][n]) for n in range(3))
    return "\n".join([above, *rows, below])


def stamped(stamps, header="Time", delimiter=","):
    rows = (f"{stamp}{delimiter}{n}.5" for n, stamp in enumerate(stamps.split("|")))
    return "\n".join([f"{header}{delimiter}T", *rows])


LABVIEW = """LabVIEW Measurement\t
Writer_Version\t2
Date\t2026/03/01
Time\t12:00:00.1234
***End_of_Header***\t

Channels\t2\t\t
Samples\t3\t3\t
Time\t12:00:00.1234\t12:00:00.1234\t
Y_Unit_Label\tDeg C\tVolts\t
X_Dimension\tTime\tTime\t
X0\t0.0E+0\t0.0E+0\t
Delta_X\t10.0\t10.0\t
***End_of_Header***\t\t\t
X_Value\tT\tU\tComment"""
KEYSIGHT = """Name:,Data Instr 3/1/2026 12:00:00
Acquisition Date:,3/1/2026 12:00:00 PM
Total Channels:,4
Channel,Name,Function,Range,Resolution,Gain,Offset,Label
101,T,Temp (Type K),None,C,1,0,C
102,,Temp (Type K),None,C,1,0,C
103,,Temp (Type K),None,C,1,0,C
104,,Temp (Type K),None,C,1,0,C
Scan  Control:,Start Action:,Immediately,Stop Action:,User Terminated
Scan,Time,101 <T> (C),Alarm 101,102 (C),Alarm 102"""
CAMPBELL = '''"TOA5","Mast","CR1000","1234","CR1000.Std.32","CPU:mast.CR1","5678","Fast"
"TIMESTAMP","RECORD","T","Batt"
"TS","RN","Deg C","Volts"
"","","Avg","Smp"'''
HOBO = '"Plot Title: 7"\n"#","Date Time, GMT+01:00","T, °C (LGR S/N: 7)","Stopped (LGR S/N: 7)"'

LAYOUTS = [
    (LABVIEW, "{t}.000\t{T}\t0.1"),
    (KEYSIGHT, "{n},3/1/2026 12:00:{t:02}:125,{T},0,+9.9E+37,0"),
    (CAMPBELL, '"2026-03-01 12:00:{t:02}",{n},{T},"NAN"'),
    (HOBO, "{n},03/01/26 01:00:{t:02} PM,{T},"),
    ("No.,Date&Time,ms,T\nNO.,Time,ms,degC", "{n},2026/03/01 12:00:{t:02},0,{T}"),
    ("x-axis,1,T\nsecond,Volt,Volt", "{t},0.1,{T}"),
    ("Run 3\ntime,1,2,T", "{t},0,0,{T}"),
    ("% Model,a.mph\n% Time (s),T (K)", "{t},{T}"),
    ("Second run\n# T t", "{T} {t}"),
    # Units.
    ("T,time\nfurlongs,s", "{T},{t}"),
    ("T,time\nBTU/(lb F),", "{T},{t}"),
    ("time,T\ns,t", "{t},{T}"),
    ("time,T\ns,1", "{t},{T}"),
    ("time,T,u\n[s],[°C],[-]\n----,----,----", "{t},{T},1"),
    ("Clock,Probes,\nt,T,U", "{t},{T},1"),
    ("Time,Probes,Probes\n,T,U", "{t},{T},1"),
    *((f"Scan;T (°C);{name}", "{n};{T};{t}") for name in ("t [s]", "t/s", "Time in s", "time_s")),
    *((f"Scan;{name};t", "{n};{T};{t}") for name in ("T / °C", "T, K", "T (W/(m K))", "T [%]")),
    ("T (K) t (s)", "{T} {t}"),
    ("T   Elapsed time", "{T}   {t}"),
    # Which column is the time.
    *((f"Scan,T,{name}", "{n},{T},{t}") for name in ("Elapsed Time", "Zeit", "Seconds", "TIME")),
    ("Dauer (s),U,T", "{t},{n},{T}"),
    ("t (mm),Time,T", "{n},{t},{T}"),
    ("Time,Elapsed (s),T", "12:00:00,{t},{T}"),
    ("Time,U,Time,T", "{t},1,{t},{T}"),
    ("Date,Time,Elapsed,T", "01/03/2026,12:00:{t:02},00:00:{t:02},{T}"),
    ("Date Time T", "2026-03-01 12:00:{t:02} {T}"),
    ("stamp T", "2026-03-01 12:00:{t:02} {T}"),
    (",T,U", "2026-03-01 12:00:{t:02},{T},1"),
    # Columns that were not asked for.
    ("time,U,U,T,V,W", "{t},,NaN,{T},OPEN,1e999"),
    ("time;U;T", "{t};1.234,5;{T}"),
    ("time,T", "{t},{T},a remark"),
    ("T t note", "{T} {t} all is calm"),
    ("probe,time,T", "A,{t},{T}", "Total,30,63.2"),
    ("time,T", "{t},{T}", "\nMin,20.5\nMax,21.7\n3 samples written"),
    ("Time\tT", "Mar 1, 2026 12:00:{t:02}\t{T}", "End of log"),
]


@pytest.mark.parametrize("layout", LAYOUTS, ids=lambda layout: layout[0][-40:])
def test_layouts(read, layout):
    assert read(table(*layout), "T") == SERIES


@pytest.mark.parametrize(
    "layout",
    [
        ("Scan,Date,Time,T,Note", "{n},1.3.2026,12:00:{t:02},{T},ok"),
        ("", "2026-03-01 12:00:{t:02} {T}"),
        ("2026-03-01", "{t},{T}"),
        ("Date,2026-03-01", "{t},{T}"),
        ("Date: 1.3.2026", "{t} {T}"),
        ("Height against time", "{t} {T}"),
        ("Timestamp,t,T", "2026-03-01T12:00:{t:02},{t},{T}"),
    ],
)
def test_the_only_values_need_no_name(read, layout):
    assert read(table(*layout)) == SERIES


def test_a_semicolon_in_a_remark_is_no_delimiter(read):
    assert read("t,T,note\n0,20.5,a; b\n10,21,c\n20,21.7,d") == SERIES


def test_a_gap_in_another_column_drops_neither_the_first_row_nor_the_last(read):
    assert read("U,Time,T\n,12:00:00,20.5\n7,12:00:10,21\n,12:00:20,21.7", "T") == SERIES
    rows = [",0,20.5", "7,10,21", "7,20,21.7", "7,30,22", "OPEN,40,23"]
    assert read("\n".join(["U,t,T", *rows]), "T")[0] == [0, 10, 20, 30, 40]


def test_a_repeated_header_is_skipped(read):
    assert read("t,T\ns,K\n0,20.5\nt,T\ns,K\n10,21\n20,21.7") == SERIES


def test_several_columns_come_in_the_order_asked(read):
    text = "a,time,b,c\n1,0,2,\n3,5,4,x\n"
    assert read(text, ("b", "a")) == [[0, 5], [[2, 1], [4, 3]]]
    assert read(text, np.array(["a"])) == [[0, 5], [[1], [3]]]
    for column in ([], 2, ["a", 2]):
        with pytest.raises(InputError, match="sequence of names"):
            read(text, column)


@pytest.mark.parametrize(
    ("header", "row", "time"),
    [
        ("Scan,tau,U", "{n},{t},{T}", "tau"),
        ("T,tau,U", "{n},{t},{T}", "tau"),
        ("Scan,delay (s),U", "{n},{t},{T}", "delay"),
        ("U,tau", "{T},{t}", "tau"),
        ("Time,t,U", "12:00:{t:02},{T},{T}", "Time"),
        ("Zeit,t,U", "{t},{T},{T}", "Zeit"),
        ("Time,t_min,U", "12:00:{t:02},{T},{T}", "Time"),
        ("Start,End,U", "12:00:{t:02},12:0{n}:00,{T}", "Start"),
        ("Time (s),Time (min),U", "{t},{n},{T}", "Time (s)"),
    ],
)
def test_a_doubtful_time_column_is_asked_for(read, header, row, time):
    with pytest.raises(InputError, match=r"line 1.*time="):
        read(table(header, row), "U")
    assert read(table(header, row), "U", time=time) == SERIES


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("T,U\n20.5,1\n21,2", "which column is the time"),
        ("Scan,U\n1,20.5\n2,21", "which column is the time"),
        ("Sample time,1 s\nScan,U\n1,20.5\n2,21", "which column is the time"),
        ("front (mm),U\n1,20.5\n2,21", "which column is the time"),
        ("When,V,U\nnoon,1,20.5\ndusk,2,21", "which column is the time"),
        ("Time,V,U\nnoon,1,20.5\ndusk,2,21", "line 2, column 1: 'noon'"),
        ("Date,Time,U\n1 марта,12:00:00,1\n3 марта,12:00:10,2", "line 2, column 1"),
        ("Timestamp,U\n46082.5,1\n46082.6,2", "line 2.*may count days"),
        ("Time,U\n12:00:00,\n12:00:10,1\n12:00:20,2", "line 2, column 2: the cell is empty"),
        ("t,U\n0,1\nsensor,changed\n2,3\n3,4\n4,5", "line 3, column 1"),
        ("t,U\n0,1\n1,2\n2O,3", "line 4, column 1"),
        ("t,U\n0 1.5\n1,2.5\n2,3.5", "line 2, column 1"),
        ("t,U\n0,1\n1,2\n,3", "line 4, column 1"),
        ("t,U\n0,1\n########,2\n2,3", "line 3, column 1"),
        ("t,U,U\n0,1,2", "several columns could be 'U'.*line 1"),
        ("t U V\n0 1 2\n1 3\n2 4 5", "line 3 has 2 of 3 cells"),
        ("t,U,note\n0,1.5,ok\n1,1,021.5,ok\n2,3.5,ok", "line 3 has 4 cells"),
        ("t;U\n0.5;1,250\n1.5;1,500", "line 2.*one decimal mark"),
    ],
)
def test_what_could_be_misread_is_refused(read, text, cause):
    with pytest.raises(InputError, match=f"log.csv: .*{cause}"):
        read(text, "U")


def test_the_time_does_not_stand_in_for_a_temperature(read):
    with pytest.raises(InputError, match="no column 'T'"):
        read("t,u\n0,1\n1,2", "T")
    with pytest.raises(InputError, match="name the column"):
        read("time,t,humidity\n0,20,50\n1,21,51")


@pytest.mark.parametrize(
    ("header", "words"),
    [
        ("time (min),T", "'min', not in seconds"),
        ("time,T\nms,K", "'ms', not in seconds"),
        ("time_h,T", "'h', not in seconds"),
        ("Hours,T", "'Hours', not in seconds"),
        ("tau,T", "'tau' is taken for the time"),
    ],
)
def test_times_stand_as_they_are_with_a_warning(read, header, words):
    with pytest.warns(UserWarning, match=words):
        assert read(table(header, "{t},{T}")) == SERIES


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,T,U\n0,20.5,1\n10,2", "line 3 is short"),
        ("Time,T\n46082.5,1\n46082.6,2", "spreadsheet's dates"),
        ("Elapsed,T\n0:00:10,1\n0:00:20,2", "first row, which has 0:00:10"),
    ],
)
def test_other_doubts_are_warned_of(read, text, words):
    with pytest.warns(UserWarning, match=words):
        read(text, "T")


def test_the_history_runs_over_its_iterations(read):
    assert read("iteration,cost,seconds\n0,4,0.5\n1,3,0.7", "cost") == [[0, 1], [4, 3]]


@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize(
    ("stamps", "seconds"),
    [
        ("23:59:50|00:00:00|0:00:10.25", [0, 10, 20.25]),
        ("11:59:59 AM|12:00:00 PM|1:00 p.m.|11:00 PM|12:00:01 AM", [0, 1, 3601, 39601, 43202]),
        ("23:00:00|25:00:00|2 days 00:00:00", [0, 7200, 25 * 3600]),
        ("00:00:00:00:000|01:00:00:10:500", [0, DAY + 10.5]),
        ("59:59.5|60:00.1", [0, 0.6]),
        ("2026-03-01T12:00:00.000001Z|2026-03-01T13:00:00.000003+01:00", [0, 2e-6]),
        ("2026-03-29 01:59:00 +0100|2026-03-29 03:00:00 +0200", [0, 60]),
        ("2026-03-01 12:00-03:30|2026-03-01 16:00 UTC", [0, 1800]),
        ("20260301T235950|20260302T000000", [0, 10]),
        ("2024-02-28|2024-03-01|2024-03-01 00:01", [0, 2 * DAY, 2 * DAY + 60]),
        ("12/03/2026|13/03/2026", [0, DAY]),
        ("3/12/2026 1:00 PM|3/13/2026 1:00 AM", [0, DAY / 2]),
        ("01.03.2026 12:00|02.03.2026 12:00", [0, DAY]),
        ("28-Feb-26|1 March 2026|2. März 2026|Mar 3rd 2026", [0, DAY, 2 * DAY, 3 * DAY]),
        ("Sat Feb 28 23:59:59 2026|Sun Mar  1 00:00:01 2026", [0, 2]),
    ],
)
def test_stamps_become_seconds_from_the_first_row(read, stamps, seconds, delimiter):
    assert read(stamped(stamps, delimiter=delimiter))[0] == seconds


@pytest.mark.parametrize(
    ("header", "stamps", "seconds"),
    [
        ("Time (hh:mm)", "12:00|12:30", [0, 1800]),
        ("Time [mm:ss]", "12:00|12:30", [0, 30]),
        ("Date (dd/mm/yyyy)", "01/02/2026|02/02/2026", [0, DAY]),
        ("Date (MM/DD/YY)", "01/02/26|02/02/26", [0, 31 * DAY]),
        ("Date (yy/mm/dd)", "26/02/01|26/02/02", [0, DAY]),
        ("Date;Time", "2026-03-01;12:00|2026-03-03;12:30", [0, 2 * DAY + 1800]),
        ("Time;Date", "12:00:00,5;20260301|12:00:00,75;20260303", [0, 2 * DAY + 0.25]),
        ("Time;AM/PM", "11:00;AM|11:30;PM", [0, 45000]),
    ],
)
def test_the_header_and_other_columns_complete_a_stamp(read, header, stamps, seconds):
    assert read(stamped(stamps, header, ";"))[0] == seconds


def test_ambiguous_dates_are_asked_about(read):
    text = stamped("01/02/2026 12:00|02/02/2026 12:00")
    with pytest.raises(InputError, match=r"line 2.*ambiguous.*dd/mm/yyyy.*02-01.*day_first"):
        read(text)
    assert read(text, day_first=True)[0] == [0, DAY]
    assert read(text, day_first=False)[0] == [0, 31 * DAY]


@pytest.mark.parametrize(
    ("stamps", "cause"),
    [
        ("12:00|12:30", r"line 2.*time \(hh:mm\)"),
        ("12:00:10|12:00:05", "increase, but line 3"),
        ("12:59:50|1:00:00", "increase, but line 3"),
        ("14/03/26|15/03/26", "line 2.*ambiguous"),
        ("2026-02-28|2026-02-30", "line 3.*no date"),
        ("13/01/2026|01/14/2026", "line 3.*no date"),
        ("2026-03-01 12:00|12:30:00", "line 3.*every row a date"),
        ("2026-03-01 12:00Z|2026-03-01 12:30", "line 3.*offset"),
        ("2026-03-29 01:59 CET|2026-03-29 03:00 CEST", "line 3.*offset"),
        ("12:00:00|12:61:00|13:00:00", "line 3, column 1"),
    ],
)
def test_faulty_stamps_are_refused(read, stamps, cause):
    with pytest.raises(InputError, match=f"log.csv: .*{cause}"):
        read(stamped(stamps))


@pytest.mark.parametrize(
    ("above", "row"),
    [
        ("Y (m),X (m),z,when", "{y},{x},NaN,12:00:00"),
        ("y,x\nmetres,metres", "{y},{x}"),
        ("Point,r,z", "{n},{x},{y}"),
        ("", "P{n};{x};{y}"),
        ("name x y", "P{n} {x} {y}"),
    ],
)
def test_an_outline_ignores_its_other_columns(tmp_path, above, row):
    corners = [[0, 0], [2, 0], [2, 1], [0, 1]]
    rows = [row.format(n=n, x=x, y=y) for n, (x, y) in enumerate(corners)]
    (path := tmp_path / "outline.csv").write_text("\n".join([above, *rows]))
    assert read_outline(path).tolist() == corners


@pytest.mark.parametrize("gap", ["", "NaN", "OPEN", "#N/A", "#DIV/0!", "---", "-9999"])
def test_gaps_are_read_if_asked_for(tmp_path, gap):
    path = tmp_path / "log.csv"
    path.write_text(f"time;A;B\n0;{gap};1,5\n1;2,5;{gap}\n2;3,5;3,5\n3;4,5;{gap}\n")
    with pytest.warns(match="counts as a gap") if gap == "-9999" else nullcontext():
        times, values = read_series(path, ["A", "B"], gaps=True)
    np.testing.assert_equal(times, [0, 1, 2, 3])
    np.testing.assert_equal(values.T, [[np.nan, 2.5, 3.5, 4.5], [1.5, np.nan, 3.5, np.nan]])
    if gap != "-9999":
        with pytest.raises(InputError, match="gaps=True"):
            read_series(path, "B")
