import datetime
import uuid

import pyarrow as pa
import pytest

from mecnet.errors import InputError
from mecnet.files.source import Hints
from mecnet.files.traces import read_trace

FUNCTIONS = "app,func,end_timestamp,duration\n" + "".join(
    f"{app * 64},{func * 64},{end},{duration}\n"
    for app, func, end, duration in [("a", "c", 5, 1), ("b", "c", 6, 4), ("a", "c", 7, 0)]
)
LLM = "TIMESTAMP,ContextTokens,GeneratedTokens\n2024-05-01 09:00:00.0000001,70,3\n2024-05-01 09:00:01.5,90,8"


@pytest.fixture
def read(file):
    def read(content, columns=None, scale=None, **hints):
        return read_trace(file(content), Hints(**hints), columns or {}, scale)

    return read


def times(*cells):
    return "time;program\n" + "".join(f"{cell};a\n" for cell in cells)


def test_tasks_are_sorted_from_zero_with_ties_in_file_order(read):
    trace = read(
        "time,program,device,workload,input (kB),upload_time_ms\n"
        "12,late,d10,3e6,1,10\n10,b,d2,1e6,2,20\n10,a,d10,2e6,3,30\n"
    )
    assert trace.time.tolist() == [0, 0, 2]
    assert (trace.programs, trace.program.tolist()) == (("b", "a", "late"), [0, 1, 2])
    assert (trace.devices, trace.device.tolist()) == (("d2", "d10"), [0, 1, 1])
    assert trace.workload.tolist() == [1e6, 2e6, 3e6]
    assert trace.input.tolist() == [16000, 24000, 8000]
    assert trace.upload_time.tolist() == [0.02, 0.03, 0.01]
    assert (trace.format, trace.warnings) == ("table", ())


def test_only_the_times_are_needed(read):
    trace = read("Timestamp\n1\n2\n")
    assert (trace.program, trace.programs, trace.device, trace.workload) == (None, (), None, None)


@pytest.mark.parametrize(
    ("first", "second", "gap"),
    [
        ("1700000000.000000001", "1700000000.000000003", 2e-9),
        ("1700000000000", "1700000000250", 0.25),
        ("1700000000000000001", "1700000000000000004", 3e-9),
        ("500 ms", "2 s", 1.5),
        ("2024-01-31 23:59:59.9999999", "2024-02-01T00:00:00.0000001", 2e-7),
        ("2024-03-31T01:30:00+01:00", "2024-03-31T03:30:00+02:00", 3600),
        ("2024-03-31 12:00:00 UTC", "2024-03-31 09:00:00 -0330", 1800),
        ("31.01.2024 23:59:59,5", "01.02.2024 00:00:01", 1.5),
        ("1/31/2024 11:30 PM", "2/1/2024 12:15 AM", 2700),
        ("2024/01/31 9:00", "2024/02/01", 54000),
        ("Wed, 31 Jan 2024 10:00:00 CET", "February 1, 2024 10:00:00 CET", 86400),
        ("31/Jan/2024:10:00:00 +0000", "20240131T100007Z", 7),
        ("9:59:59.5", "10:00:01", 1.5),
        ("0 days 23:00:00", "1 days 00:00:00.5", 3600.5),
    ],
)
def test_times_in_many_forms_keep_their_digits(read, first, second, gap):
    assert read(times(second, first)).time.tolist() == [0, gap]


def test_typed_times_are_read_from_workbooks_and_parquet(read):
    start = datetime.datetime(2024, 2, 1, 23, 59, 59)
    assert read({"S": [["time"], [start], [start + datetime.timedelta(seconds=1.5)]]}).time[1] == 1.5
    for kind in (pa.timestamp("ns", "Asia/Tokyo"), pa.duration("ns"), pa.int64()):
        assert read(pa.table({"time": pa.array([17 * 10**17, 17 * 10**17 + 3], kind)})).time[1] == 3e-9
    assert read(pa.table({"time": [1700000000.1, 1700000000.3]})).time[1] == 0.2


def test_a_date_column_and_a_clock_column_are_joined(read):
    assert read("Date,Time\n2024-01-31,10:00:00\n2024-02-01,09:00:00\n").time.tolist() == [0, 82800]


def test_day_and_month_need_the_setting_only_when_the_file_leaves_them_open(read):
    text = times("01/02/2024", "01/03/2024")
    with pytest.raises(InputError, match=r"row 2.*01/02/2024.*files\.dates"):
        read(text)
    assert read(text, dates="day-first").time[1] == 29 * 86400
    assert read(text, dates="month-first").time[1] == 86400
    assert read(times("01/02/2024", "13/02/2024"), dates="month-first").time[1] == 12 * 86400


def test_a_spreadsheets_day_numbers_need_a_unit(read):
    text = times(45000.25, 45000.75)
    with pytest.raises(InputError, match=r"time \(days\)"):
        read(text)
    assert read(text, {"time": "time (days)"}).time[1] == 43200
    assert read(text, {"time": "time (s)"}).time[1] == 0.5


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (("2024-01-31 10:00", "2024-02-30 10:00"), "row 3.*not a date"),
        (("2024-01-31 10:00", "2024-01-31 10:61"), "row 3.*not a date"),
        (("2024-01-31 10:00", "17"), "row 3.*not a date"),
        (("2024-01-31 10:00Z", "2024-01-31 11:00"), "row 3.*no time zone"),
        (("2024-03-31 01:00 CET", "2024-03-31 03:00 CEST"), "time zone"),
        (("13/01/2024", "01/14/2024"), "row 3.*row 2"),
        (("24/01/13", "25/01/13"), r"files\.dates"),
        (("23:59:00", "00:01:00"), "row 3.*next day"),
        (("10:30", "10:31"), "h:mm:ss"),
        ((2e8, 2.5e12), "row 3.*check the times. unit"),
        ((1, ""), "row 3.*empty"),
        ((20240131, 20240201), "a date or seconds"),
    ],
)
def test_a_time_that_is_wrong_or_unclear_is_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(times(*cells))


def test_columns_are_chosen_by_the_setting(read):
    trace = read(
        "When,time,service,ms\n5,0,x,2\n7,0,y,3\n",
        {"time": "when", "device": "service", "workload": "ms"},
        1e6,
    )
    assert (trace.time.tolist(), trace.workload.tolist()) == ([0, 2], [2e6, 3e6])
    assert (trace.devices, trace.program) == (("x", "y"), None)


@pytest.mark.parametrize(
    ("text", "columns", "scale", "message"),
    [
        ("when\n1\n", {}, None, r"no 'time' column.*arrivals\.columns"),
        ("when\n1\n", {"time": "wehn"}, None, "did you mean 'when'"),
        ("when\n1\n", {"tiem": "when"}, None, "did you mean 'time'"),
        ("time,worklaod\n1,1\n", {}, None, "did you mean 'workload'"),
        ("time,device\n1,a\n2,\n", {}, None, "row 3, column 'device'"),
        ("time,workload (tokens)\n1,1\n", {}, None, "workload_scale"),
        ("time,run_ms\n1,1\n", {"workload": "run_ms"}, None, "workload_scale"),
        ("time\n1\n", {}, 2, "no workload column"),
        ("time,program\n1,a\n\ntime,program,device\n5,a,x\n", {}, None, "row 2 looks like data"),
        ("date,time\n2024-01-01,1\n2024-01-01,9\n2024-01-02,5\n", {}, None, "start again each day"),
        ("time,workload (Mcycles)\n1,1\n", {}, 2, "disagrees"),
        ("time,workload\n1,1 Mcycles\n", {}, 1e6, "has a unit"),
    ],
)
def test_a_faulty_trace_is_refused_with_the_cause(read, text, columns, scale, message):
    with pytest.raises(InputError, match=message):
        read(text, columns, scale)


def test_names_that_are_nearly_alike_get_a_warning(read):
    trace = read("time,program,device\n1,face,7\n2,Face,7.0\n")
    assert (trace.programs, trace.devices) == (("face", "Face"), ("7",))
    assert "'face' and 'Face'" in trace.warnings[0]


@pytest.mark.parametrize("columns", [{}, {"time": "end_timestamp", "workload": "duration"}])
def test_an_azure_function_arrives_its_duration_before_its_end(read, columns):
    trace = read(FUNCTIONS, columns, 1e9)
    assert trace.format == "Azure Functions 2021"
    assert (trace.time.tolist(), trace.workload.tolist()) == ([0, 2, 5], [4e9, 1e9, 0])
    assert (trace.programs, trace.program.tolist()) == (("bbbbbbbb/cccccccc", "aaaaaaaa/cccccccc"), [0, 1, 1])


def test_an_azure_llm_task_is_as_large_as_its_generated_tokens(read):
    trace = read(LLM, scale=1e6)
    assert (trace.format, trace.warnings) == ("Azure LLM", ())
    assert (trace.time.tolist(), trace.workload.tolist()) == ([0, 1.4999999], [3e6, 8e6])
    assert read(LLM, {"workload": "ContextTokens"}, 2).workload.tolist() == [140, 180]


@pytest.mark.parametrize(
    ("text", "columns"),
    [(FUNCTIONS, {}), (LLM, {}), (LLM, {"time": "TIMESTAMP"}), (LLM, {"workload": "ContextTokens"})],
    ids=["functions", "llm", "time named", "workload named"],
)
def test_azure_traces_ask_for_the_scale(read, text, columns):
    with pytest.raises(InputError, match=r"Azure.*arrivals\.workload_scale"):
        read(text, columns)


def test_a_trace_says_how_its_times_were_read_and_what_span_results(read):
    text = '{"timestamp": 0, "out": 40}\n{"timestamp": 11999, "out": 46}\n'
    assert read(text, {"workload": "out"}, 1e6).reading == (
        "data: 2 tasks over 11,999 s (3.3 h); 'timestamp' in s (assumed), 'out' times 1,000,000 cycles"
    )
    assert read(text, {"time": "timestamp (ms)"}).reading == "data: 2 tasks over 12 s; 'timestamp' in ms"


@pytest.mark.parametrize(
    ("cell", "unit"),
    [
        (lambda i: f"3/13/2026 9:0{i // 80}", "minutes"),
        (lambda i: f"2026-03-13 09:00:0{i // 80}", "seconds"),
        (lambda i: f"2026-03-1{i // 80}", "days"),
        (lambda i: 1772355600 + 60 * (i // 80), "minutes"),
    ],
)
def test_timestamps_that_were_cut_are_named(read, cell, unit):
    (warning,) = read(times(*map(cell, range(400)))).warnings
    assert f"timestamps in 'time' are whole {unit}, so 400 tasks fall on 5 instant" in warning


def test_times_that_are_all_zero_are_not_called_whole_days(read):
    (warning,) = read(times(*[0] * 400)).warnings
    assert "timestamps in 'time' are all the same, so 400 tasks fall on 1 instant" in warning


def test_ties_among_fine_times_and_sparse_coarse_times_get_no_warning(read):
    assert not read(times(*(1772355600.25 + i // 80 for i in range(400)))).warnings
    assert not read(times(*(f"2026-03-13 09:{i:02}" for i in range(50)))).warnings


def test_a_task_that_ends_before_it_starts_may_be_skipped(read):
    text = "T1,1,job_1,1,Done,500,504\nT2,1,job_1,2,Running,502,0\nT1,1,job_2,1,Done,507,509\n"
    trace = read(text, {"time": 6, "end": 7, "program": 4}, 1e9, incomplete="skip")
    assert (trace.time.tolist(), trace.workload.tolist()) == ([0, 7], [4e9, 2e9])
    assert any("1 of 3 rows are skipped" in warning for warning in trace.warnings)


def test_parquet_uuids_are_names(read):
    ids = [uuid.UUID(int=2**127 + n) for n in (1, 2, 1)]
    stored = pa.array([one.bytes for one in ids], pa.binary(16))
    for column in [stored, stored.cast(pa.uuid())] if hasattr(pa, "uuid") else [stored]:  # From pyarrow 18.
        trace = read(pa.table({"time": [0, 1, 2], "device": column}))
        assert [trace.devices[code] for code in trace.device] == list(map(str, ids))


def minutes(*rows):
    header = "HashOwner,HashApp,HashFunction,Trigger," + ",".join(map(str, range(1, 1441)))
    lines = (f"o,a,f{i},http," + ",".join(map(str, [*row, *[0] * 1440][:1440])) for i, row in enumerate(rows))
    return "\n".join([header, *lines])


def test_calls_counted_by_the_minute_are_spread_evenly_in_it(read):
    trace = read(minutes([2, 1]))
    assert (trace.format, trace.program) == ("Azure Functions 2019", None)
    assert (trace.time + trace.clock.zero).tolist() == [15, 45, 90]


def test_functions_take_turns_in_a_minute(read):
    trace = read(minutes([0], [1], [2], [1]), {"program": "HashFunction"})
    assert trace.time.tolist() == [0, 15, 30, 45]
    assert [trace.programs[code] for code in trace.program] == ["f2", "f1", "f3", "f2"]
    assert len(trace.programs) == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("HashFunction,1,2\nf,1,0.5\n", "row 2, column '2'"),
        ("HashFunction,1,2\nf,0,0\n", "no tasks"),
        ("HashFunction,1,2\nf,1,1e12\n", "minute 2 it passes 25,000,000 tasks.*cut -d"),
        ("HashFunction,Average,Count\nf,100,3\n", "invocations_per_function"),
    ],
)
def test_faulty_counts_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
