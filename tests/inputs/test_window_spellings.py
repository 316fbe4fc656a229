"""One list of windows, in the spellings of many tools, gives one result or a refusal."""

import csv
import io
from datetime import UTC, datetime, timedelta, timezone
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from orbit_support import calendar
from qaoi_field.logs.fields import DateOrder
from qaoi_field.logs.tables import read_csv
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.contacts.window_list import read_windows

TIMES = "2026-07-24 09:11:00,2026-07-24 09:19:00"
LATER = "2026-07-24 10:50:00,2026-07-24 10:57:00"
OSLO = {"timezone": "Europe/Oslo"}
ZONES = {
    "UTC": UTC,
    "GMT": UTC,
    "UTC+02:00": timezone(timedelta(hours=2)),
    "UTC-5": timezone(timedelta(hours=-5)),
    "GMT+5:45": timezone(timedelta(hours=5, minutes=45)),
    "Europe/Oslo": ZoneInfo("Europe/Oslo"),
    "America/Los_Angeles": ZoneInfo("America/Los_Angeles"),
}
GMAT = """\
Target: Tern1

Observer: Hilltop
Start Time (UTC)            Stop Time (UTC)               Duration (s)
24 Jul 2026 09:11:00.000    24 Jul 2026 09:19:00.000      480.00000000


Number of events : 1


Observer: Valley
There are no contact events in the time interval 24 Jul 2026 00:00:00.000 to 25 Jul 2026 00:00:00.000.

Target: Tern2

Observer: Hilltop
Start Time (UTC)            Stop Time (UTC)               Duration (s)
24 Jul 2026 10:50:00.000    24 Jul 2026 10:57:00.000      420.00000000


Number of events : 1
"""  # noqa: E501
STK = """\
                                                              20 Jul 2026 08:50:41
FOR UNFUNDED EDUCATIONAL USE ONLY
Facility-Hut-To-Satellite-Tern1, Satellite-Tern2:  Access Summary Report


Hut-To-Tern1
------------
                  Access        Start Time (UTCG)           Stop Time (UTCG)        Duration (sec)
                  ------    ------------------------    ------------------------    --------------
                       1    24 Jul 2026 09:11:00.000    24 Jul 2026 09:19:00.000           480.000

Global Statistics
-----------------
Min Duration           1    24 Jul 2026 09:11:00.000    24 Jul 2026 09:19:00.000           480.000
Mean Duration                                                                              480.000
Total Duration                                                                             480.000


Hut-To-Tern3
------------
No Access Found

Hut-To-Tern2
------------
                  Access        Start Time (UTCG)           Stop Time (UTCG)        Duration (sec)
                  ------    ------------------------    ------------------------    --------------
                       1    24 Jul 2026 10:50:00.000    24 Jul 2026 10:57:00.000           420.000

Global Statistics
-----------------
Max Duration           1    24 Jul 2026 10:50:00.000    24 Jul 2026 10:57:00.000           420.000
"""


def read(content, **keys):
    scenario = calendar({"kind": "windows", "file": "input.txt", **keys}, content)
    return read_windows(scenario.settings.channel)


def clocks(content, **keys):
    windows = [each.contact for each in read(content, **keys)]
    return [f"{each.start:%d %H:%M}-{each.end:%H:%M}" for each in windows]


def laid_out(rows, separator):
    if separator == "aligned":
        widths = [max(map(len, column)) + 3 for column in zip(*rows, strict=True)]
        return "".join("".join(map(str.rjust, row, widths)) + "\n" for row in rows)
    csv.writer(stream := io.StringIO(), delimiter=separator).writerows(rows)
    return stream.getvalue()


@settings(max_examples=200)
@given(
    # No zone here changes its clocks between April and September.
    starts=st.lists(st.integers(0, 150 * 86400), min_size=1, max_size=3),
    names=st.sampled_from([("start", "end"), ("AOS", "LOS"), ("Start Time", "Stop Time"),
                           ("startTime", "endTime"), ("Begin date/time", "End date/time")]),
    zone=st.sampled_from(sorted(ZONES)),
    place=st.sampled_from(["{} ({})", "{} [{}]", "{} {}", "{}_{}", "title", "comment", "footer",
                           "column", "row", "cell"]),
    layout=st.sampled_from(["%Y-%m-%d %H:%M:%S", "%d %b %Y %H:%M:%S.000", "%d.%m.%Y %H:%M:%S"]),
    loss=st.sampled_from([("loss", "0.25"), ("Loss (%)", "25"), ("loss_pct", "25"),
                          ("% loss", "25"), ("Packet loss", "25 %"), ("lossProbability", ".25")]),
    order=st.permutations(range(4)),
    separator=st.sampled_from([",", ";", "\t", "|", "aligned"]),
    default=st.sampled_from([None, "Asia/Tokyo"]),
)  # fmt: skip
def test_a_table_in_any_spelling_gives_the_same_windows(
    starts, names, zone, place, layout, loss, order, separator, default
):
    moments = [datetime(2026, 4, 10, tzinfo=UTC) + timedelta(seconds=s) for s in sorted(starts)]
    spans = [(moment, moment + timedelta(seconds=431)) for moment in moments]
    headings = [place.format(name, zone) if "{" in place else name for name in names]
    rows = [[*headings, loss[0], "Time zone" if place == "column" else "Antenna"]]
    rows += [[zone, zone, "", ""]] * (place == "row")
    for span in spans:
        times = [each.astimezone(ZONES[zone]).strftime(layout) for each in span]
        times = [f"{each} {zone}" if place == "cell" else each for each in times]
        rows.append([*times, loss[1], zone if place == "column" else "A 2"])
    text = laid_out([[row[index] for index in order] for row in rows], separator)
    around = {"title": "All times in {}\n\n{}", "comment": "# time zone: {}\n{}"}
    text = (around | {"footer": "{1}\nTimes are {0}.\n"}).get(place, "{1}").format(zone, text)
    windows = read(text, timezone=default)
    assert [(each.contact.start, each.contact.end) for each in windows] == spans
    assert {each.loss for each in windows} == {0.25}


@pytest.mark.parametrize(
    ("content", "keys", "hour"),
    [
        (f"Start (UTC+2),End\n{TIMES}", {}, "07"),
        (f"Local start,Local end\n{TIMES}", OSLO, "07"),
        (f"start_cest,end_cest\n{TIMES}", OSLO, "07"),
        (f"Start (ship's time),End\n{TIMES}", {"timezone": "UTC-3"}, "12"),
        (f"Time zone,Europe/Oslo\nStart (local),End (local)\n{TIMES}", {}, "07"),
        (f"Times in CEST (UTC+2)\nstart,end\n{TIMES}", {}, "07"),
        (f"Local time = UTC + 2:00\nstart,end\n{TIMES}", {}, "07"),
        ("start,tz,end,tz\n2026-07-24 09:11,UTC+2,2026-07-24 08:19,UTC+1", {}, "07"),
        (f"UTC offset: +02:00\nstart,end\n{TIMES}", {}, "07"),
        (f"start,end,utc_offset\n{TIMES},-3", {}, "12"),
        (f"start,end,UTC offset (min)\n{TIMES},120", {}, "07"),
        (f"start,end,zone\n{TIMES},Europe/Oslo", {}, "07"),
        (f"start,end,zone\n{TIMES},North", {}, "09"),
        (f"Start (UTC),End (UTC),Site time zone\n{TIMES},Europe/Oslo", {}, "09"),
        (f"start_local,end_local,start,end\n{LATER},{TIMES}", {}, "09"),
        (f"start,end,start_utc,end_utc\n{LATER},{TIMES}", OSLO, "09"),
        (f"Pass times at longitude -3 (-3 dB beam), Local Hill\nstart,end\n{TIMES}", {}, "09"),
        (f"TLE epoch: 2026-07-20 (UTC)\nstart,end\n{TIMES}", OSLO, "07"),
        ("Day,Date,Start,End\nFri,2026-07-24,09:11,09:19", {}, "09"),
        (f"start,end,Max El (deg),Max El Time\n{TIMES},45,09:15", {}, "09"),
        (
            "Start Time          Stop Time           Maximum     Range\n"
            "(UTC+2)             (UTC+2)             Elevation   (km)\n"
            "2026-07-24 09:11    2026-07-24 09:19                800",
            {},
            "07",
        ),
        ("Start (ISO-YD),Stop (ISO-YD)\n2026-205T09:11:00.0,2026-205T09:19:00.0", OSLO, "09"),
        (f"start,end\n# Note, times are UTC+2\n{TIMES}", {}, "07"),
        (f"Exported 2026-07-20 14:05 UTC\nstart,end\n{TIMES}", OSLO, "07"),
        (f"Passes in UTC - 4 July to 4 August\nstart,end\n{TIMES}", {}, "09"),
        (f"WEST HILL, Local Council, Salt Lake, UT\nstart,end\n{TIMES}", {}, "09"),
        (f"Contact times of GPS and CAT-2\nstart,end\n{TIMES}", {}, "09"),
        (f"Start (yyyy-MM-dd HH:mm:ss),End (ISO 8601)\n{TIMES}", {}, "09"),
        (f"Start,Start azimuth (deg),End\n{TIMES.replace(',', ',12,')}", {}, "09"),
        ("start,end\n2026-07-24 09:11 CEST,2026-07-24 09:19 CEST", OSLO, "07"),
        ("Date,Start,End\n2026-07-24,09:11,09:19", {}, "09"),
        ("Start date,Start time,End date,End time\n24.7.2026,9:11,24.7.2026,9:19", {}, "09"),
        ("Start date (UTC+1),Start time,End\n2026-07-24,09:11,09:19", {}, "08"),
        ("Start (yy-mm-dd),End\n26-07-24 09:11,26-07-24 09:19", {}, "09"),
        (f"| start | end |\n|---|---|\n| {TIMES.replace(',', ' | ')} |", {}, "09"),
    ],
)
def test_the_zone_is_the_files_own_or_else_the_scenarios(content, keys, hour, caplog):
    assert clocks(content, **keys) == [f"24 {hour}:11-{hour}:19"]
    assert not caplog.messages


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (f"Start (local),End (local)\n{TIMES}", {}, "set channel.timezone"),
        (f"Start IST,End IST\n{TIMES}", {}, "set channel.timezone"),
        (f"Start (-5 min),End\n{TIMES}", {}, "set channel.timezone"),
        (f"Contact times (ICT)\nstart,end\n{TIMES}", {}, "set channel.timezone"),
        (f"start,end,Zone\n{TIMES},ICT", {}, "set channel.timezone"),
        (f"Start (Oslo),End (Oslo)\n{TIMES}", {}, "set channel.timezone"),
        (f"Start (Europe/Olso),End\n{TIMES}", {}, "set channel.timezone"),
        (f"Start (UTC+5.30),End\n{TIMES}", {}, "set channel.timezone"),
        (f"All times are local\nstart,end\n{TIMES}", {}, "set channel.timezone"),
        (f"Times in Norwegian time\nstart,end\n{TIMES}", {}, "set channel.timezone"),
        (f"Passes for July (PDT)\nstart,end\n{TIMES}", {}, "set channel.timezone"),
        (f"Times are UTC+1, or UTC+2 in summer\nstart,end\n{TIMES}", {}, "set channel.timezone"),
        (f"Times in UTC\nStart (local),End (local)\n{TIMES}", {}, "set channel.timezone"),
        (f"start,end,tz\n{TIMES},(UTC+01:00) Amsterdam", {}, "set channel.timezone"),
        (f"start,end,timeZone\n{TIMES},Pacific", {}, "set channel.timezone"),
        (f"start,end\n{TIMES}\n# From here, times are UTC+2\n{LATER}", {}, "which rows it is for"),
        (f"start,end\n# times in UTC+1\n{TIMES}\n# times in UTC+2\n{LATER}", OSLO, "which rows"),
        (f"Start (EDT),End (EDT)\n{TIMES}", OSLO, "is not the time of Europe/Oslo"),
        (f"Start (TAI),End (TAI)\n{TIMES}", OSLO, "export dates and times in UTC"),
        (f"Time system: GPS\nstart,end\n{TIMES}", {}, "export dates and times in UTC"),
        ("Start (MJD),End (MJD)\n61245.38,61245.39", {}, "export dates and times in UTC"),
        ("Start Time (EpSec),Stop Time (EpSec)\n660,1140", {}, "export dates and times in UTC"),
        (f"start,end,Loss (dB)\n{TIMES},0.5", {}, "'db', which is not a unit"),
        (f"start,end,status\n{TIMES},Canceled", {}, "every window is cancelled"),
        (GMAT.replace("    24 Jul 2026 09:19:00.000      480.00000000", ""), {}, "line 5: end"),
    ],
)
def test_what_is_ambiguous_or_unknown_is_refused_with_what_to_set(content, keys, message):
    with pytest.raises(InputError, match=message):
        read(content, **keys)


def test_a_title_wins_over_the_scenario_and_says_so(caplog):
    assert clocks(f"Times in UTC\nstart,end\n{TIMES}", **OSLO) == ["24 09:11-09:19"]
    assert ["read in UTC, not Europe/Oslo" in each for each in caplog.messages] == [True]


def test_a_heading_that_spells_out_the_date_wins_over_the_scenario():
    content = "Start (MM/DD/YYYY),End\n07/03/2026 09:11,07/03/2026 09:19"
    assert read(content, day_first=True)[0].contact.start.month == 7


def test_a_window_under_one_date_may_cross_midnight_but_not_run_backwards():
    assert clocks("Date,AOS,LOS\n2026-07-24,23:55,00:04") == ["24 23:55-00:04"]
    with pytest.raises(InputError, match="before the start"):
        read("Date,AOS,LOS\n2026-07-24,09:19,09:11")


def test_an_abbreviation_tells_the_two_hours_apart_when_the_clocks_go_back():
    content = "start,end\n2026-10-25 02:55 CEST,2026-10-25 02:05 CET"
    assert clocks(content, **OSLO) == ["25 00:55-01:05"]


@pytest.mark.parametrize(
    ("report", "names"), [(GMAT, ["Tern1", "Tern2"]), (STK, ["Hut-To-Tern1", "Hut-To-Tern2"])]
)
def test_reports_of_several_sections_give_each_window_once(report, names, caplog):
    assert clocks(report) == ["24 09:11-09:19", "24 10:50-10:57"]
    assert [each.contact.name for each in read(report)] == names
    assert not caplog.messages


def stk(title, first, second):
    report = STK.replace("Facility-Hut-To-Satellite-Tern1, Satellite-Tern2", title)
    return report.replace("Hut-To-Tern1", first).replace("Hut-To-Tern2", second)


@pytest.mark.parametrize(
    "content",
    [
        GMAT.replace("Hilltop", "Hut", 1).replace("Hilltop", "Coast"),
        stk("Satellite-Tern-To-Facility-Hut, Place-Coast", "Tern-To-Hut", "Tern-To-Coast"),
        stk(
            "Facility-Hut-Sensor-Dish-To-Satellite-Tern",
            "Dish-To-Tern",
            "Facility-Coast-Sensor-Dish-To-Satellite-Tern:  Access Summary Report\n\nDish-To-Tern",
        ),
        f"Ground station,start,end\nHut,{TIMES}\nCoast,{LATER}",
        f"start,end,station_id,stationName\n{TIMES},7,Hut\n{LATER},9,Coast",
        f"To Object,start,end\nTo Facility/Hut,{TIMES}\nTo Place/Coast,{LATER}",
        f"Site: Hut\nstart,end\n{TIMES}\n\nSite: Coast\nstart,end\n{LATER}",
        f"Station;Hut\nstart;end\n{TIMES};\n\nStation:;Coast\nstart;end\n{LATER}".replace(",", ";"),
        f"# Observer: Hut\nstart,end\n{TIMES}\n# Observer: Coast\nstart,end\n{LATER}",
        f"start,end\n# site = Hut\n{TIMES}\n# site = Coast\n{LATER}",
    ],
)
def test_several_sites_draw_a_warning_whose_mend_picks_one(content, caplog):
    assert clocks(content, observer="hut") == ["24 09:11-09:19"]
    assert clocks(content, observer="Coast") == ["24 10:50-10:57"]
    assert not caplog.messages
    assert len(read(content)) == 2
    (warning,) = caplog.messages
    assert "('Hut', 'Coast')" in warning and "set channel.observer" in warning
    with pytest.raises(InputError, match=r"'Pier'; set channel.observer to one of 'Hut', 'Coast'"):
        read(content, observer="Pier")


@pytest.mark.parametrize(
    "content",
    [
        f"Access,start,end\n1,{TIMES}\n\nAccess,start,end\n1,{LATER}",
        f"Hut\nstart,end\n{TIMES}\n\nCoast\nstart,end\n{LATER}",
        f"Tern-To-Hut\nstart,end\n{TIMES}\n\nTern-To-Coast\nstart,end\n{LATER}",
    ],
)
def test_sections_of_unknown_sites_draw_a_warning_whose_mend_ends_it(content, caplog):
    assert len(read(f"Site: Hut\n{content}")) == 2 and not caplog.messages
    assert len(read(content)) == 2
    assert ["may be for several sites" in each for each in caplog.messages] == [True]
    with pytest.raises(InputError, match="no observer is named for 2 rows"):
        read(content, observer="Hut")


@pytest.mark.parametrize(
    ("between", "hours"),
    [
        ("# Times in UTC+2\n", ["09", "08"]),
        ("\n# Times in UTC+2\n\n", ["09", "08"]),
        ("# Times in UTC+2\n\n# Times in UTC+1\n", ["07", "09"]),
    ],
)
def test_a_comment_between_sections_is_of_the_one_that_it_stands_by(between, hours):
    windows = read(f"start,end\n{TIMES}\n{between}start,end\n{LATER}")
    by_minute = sorted((each.contact.start for each in windows), key=lambda start: start.minute)
    assert [f"{start:%H}" for start in by_minute] == hours


def test_a_site_may_be_a_number():
    assert clocks(f"station,start,end\n7,{TIMES}\n9,{LATER}", observer=9) == ["24 10:50-10:57"]


def test_each_section_has_its_own_columns_and_zone():
    content = f"start,end\n{TIMES}\n\nTern 2\nEnd (UTC-1),Start (UTC-1)\n"
    assert clocks(content + ",".join(LATER.split(",")[::-1])) == [
        "24 09:11-09:19",
        "24 11:50-11:57",
    ]


@pytest.mark.parametrize(
    ("content", "count", "warning"),
    [
        (f"start,end\n{TIMES}\n#{LATER}", 1, "1 row (line 3) as commented out"),
        (f"n,start,end\n1,{TIMES}\n#2,{LATER}", 1, "1 row (line 3) as commented out"),
        (f"pass,start,end\n#1,{TIMES}\n#2,{LATER}", 2, ""),
        (f"#,start,end\n1,{TIMES}\n# a remark, in passing\n2,{LATER}", 2, ""),
        (f"start,end,min\n{TIMES},8\nTotal,,8", 1, "1 row (line 3) as totals"),
        (f"start,end\n{TIMES}\n\nSource: the operator", 1, "(line 4) as text under the table"),
        (f"start,end,state\n{TIMES},PASS\n{LATER},AWS_CANCELLED", 1, "(line 3) as cancelled"),
        (f"start,end,isCancelled\n{TIMES},no\n{LATER},yes", 1, "(line 3) as cancelled"),
        (f"start,end,Confirmed\n{TIMES},TRUE\n{LATER},FALSE", 1, "(line 3) as cancelled"),
        (f"start,end,Use\n{TIMES},yes\n{LATER},no", 1, "(line 3) as cancelled"),
        (f"start,end,skip\n{TIMES},\n{LATER},x", 1, "(line 3) as cancelled"),
        (f"start,end\n# times in UTC+2\n{TIMES}\n# Monday; times in UTC+2\n{LATER}", 2, ""),
        (f"Start (UTC),End\n{TIMES}\n# The site is now on UTC+2\n{LATER}", 2, ""),
        (f"start,end,note\n{TIMES},\n,,cancelled", 1, "(line 3) as cancelled"),
        (f"start,end,status\n{TIMES},ok\n{LATER},tentative", 2, "such as 'tentative'"),
        (f"start,end,note\n{TIMES},may be cancelled", 1, "such as 'may be cancelled'"),
        (f"start,end,status\n{TIMES},ok\n{LATER},Cancelled - wind", 1, "(line 3) as cancelled"),
        (f"start,end,PER (%)\n{TIMES},9", 1, "'PER (%)' is not used"),
        (f"start,end,Success rate\n{TIMES},0.1", 1, "'Success rate' is not used"),
        (f"start,end,elevation_mask\n{TIMES},10", 1, "'elevation_mask' is not used"),
        (f"start,end,Duration,Bytes per pass\n{TIMES},480,9", 1, ""),
        (f"Exported at 14:05 CEST\nstart,end\n{TIMES}", 1, "read as UTC, though"),
        (GMAT.replace("Hilltop", "Coast", 1), 2, "of 2 observers"),
    ],
)
def test_no_row_or_likely_column_is_dropped_without_a_word(content, count, warning, caplog):
    assert len(read(content)) == count
    assert [warning in each for each in caplog.messages] == [True] * bool(warning)


@pytest.mark.parametrize(
    "content",
    [
        "Time (UTC+2),delivered\n2026-07-24 11:11,1",
        "Time,Europe/Oslo\ntime,delivered\n2026-07-24 11:11,1",
        "Date;Time;TZ;Delivered\n24.07.2026;04:11;UTC-5;1",
        "Local time,Time (UTC),delivered\n2026-07-24 11:11,2026-07-24 09:11,1",
    ],
)
def test_a_log_is_read_by_the_same_grammar(content):
    (attempt,) = read_csv("log.csv", content, DateOrder())
    assert attempt.time == datetime(2026, 7, 24, 9, 11, tzinfo=UTC)
