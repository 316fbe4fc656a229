"""Contact windows from CSV files, as operators and spreadsheets save them."""

from itertools import count

import numpy as np
import pytest

from orbit_support import calendar
from qaoi_offline.base.errors import InputError
from qaoi_offline.site.contacts import find_passes, slot_losses

CLEAN = """\
start,end,loss
2026-03-14T13:00:30Z,2026-03-14T13:05:00Z,0.5
2026-03-14T13:03:00Z,2026-03-14T13:07:59Z,0.25
"""
CLEAN_LOSSES = [1, 0.5, 0.5, 0.25, 0.25, 0.25, 0.25, 1, 1, 1]
SWAPPED = "\n".join(CLEAN.splitlines()[index] for index in (0, 2, 1))


def windows(content, start="2026-03-14T13:00:00Z", horizon="10min", **keys):
    channel = {"kind": "windows", "file": "input.txt", **keys}
    return calendar(channel, content, start=start, horizon=horizon)


def dated(date, zone="", hour="13"):
    return CLEAN.replace("2026-03-14T13", date + hour).replace("Z", zone)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        SWAPPED,
        CLEAN.encode("utf-8-sig"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        "sep=;\n" + CLEAN.replace(",", ";").replace("0.", "0,"),
        'Contacts, "Hut 3"\n\n# exported today\n' + CLEAN + ",,\n# the end\n",
        CLEAN.replace(",", " , ").replace("\n", ",,\n"),
        CLEAN.replace("start,end,loss", '"Start Time (UTCG)","Stop Time (UTCG)",Loss'),
        CLEAN.replace("start,end", "AOS,LOS"),
        CLEAN.replace("0.5", "50%").replace("0.25", "25 %"),
        CLEAN.replace("loss", "loss (%)").replace("0.5", "50").replace("0.25", "25"),
        CLEAN.replace("\n", ",Tromsø\n").encode("cp1252"),
        CLEAN.replace("\n", ',"a note\nof two lines, quoted"\n'),
        dated("2026-03-14 "),
        dated("2026/3/14 ", " UTC"),
        dated("2026-073T"),
        dated("14.03.2026 "),
        dated("14/03/2026 "),
        dated("3/14/26 ", " PM", hour="1"),
        dated("14 Mar 2026 ", ".000"),
        dated("2026-03-14T", "+05:00", hour="18"),
        "start,end,loss\n1773493230,1773493500,.5\n1773493380000,1773493679000,.25",
        "start,end,loss\n46095.54201389,46095.54513889,.5\n46095.54375,46095.54721065,.25",
    ],
    ids=count(),
)
def test_a_slot_must_lie_wholly_in_a_window_and_the_lowest_loss_wins(content):
    assert slot_losses(windows(content)).tolist() == CLEAN_LOSSES


def test_an_empty_loss_takes_the_default_but_a_zero_does_not(caplog):
    content = CLEAN.replace("0.5", "").replace("0.25", "0")
    assert slot_losses(windows(content, loss=0.7))[1:4].tolist() == [0.7, 0.7, 0]
    assert not caplog.messages
    assert slot_losses(windows(content))[1] == 0
    assert "set channel.loss" in caplog.text


def test_two_windows_do_not_add_up_to_a_slot():
    content = CLEAN.replace("13:05:00", "13:03:30").replace("13:03:00", "13:03:30")
    assert slot_losses(windows(content))[2:5].tolist() == [0.5, 1, 0.25]


def test_the_guard_trims_each_window():
    assert np.flatnonzero(slot_losses(windows(CLEAN, guard="40s")) < 1).tolist() == [2, 3, 4, 5, 6]


def test_local_times_and_the_order_of_day_and_month_can_be_stated():
    content = dated("04/03/2026 ", hour="14")
    for day_first, start in ((True, "2026-03-04T13:00Z"), (False, "2026-04-03T12:00Z")):
        scenario = windows(content, start, timezone="Europe/Oslo", day_first=day_first)
        assert slot_losses(scenario).tolist() == CLEAN_LOSSES


def test_passes_are_cut_to_the_horizon_and_keep_their_labels():
    content = CLEAN.replace("loss", "satellite,max elevation").replace("0.5", "90001,44.5")
    passes = find_passes(windows(content.replace("0.25", "TERN 2"), horizon="6min"))
    assert [list(each.to_json().values()) for each in passes] == [
        [90001, "", "2026-03-14T13:00:30Z", "2026-03-14T13:05:00Z", 44.5],
        [None, "TERN 2", "2026-03-14T13:03:00Z", "2026-03-14T13:06:00Z", None],
    ]


def test_a_list_that_ends_long_before_the_horizon_gets_a_warning(caplog):
    slot_losses(windows(CLEAN, horizon="7d"))
    assert "the windows end at 2026-03-14T13:07:59Z" in caplog.text


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        ("", {}, "no column is headed 'start'"),
        (CLEAN.replace("end", "length"), {}, "no column is headed 'end'"),
        (CLEAN.replace("loss", "stop"), {}, "line 1: the columns 'end' and 'stop'"),
        ("start,end\n", {}, "no window is listed"),
        (b"PK\x03\x04\xff", {}, "workbook"),
        (CLEAN.replace("0.5", "0,5"), {}, "line 2: more cells"),
        (CLEAN.replace("0.5", '"0.5'), {}, "line 2: a quote is not closed"),
        (CLEAN.replace("0.25", "25"), {}, "line 3: loss: '25' is not a probability"),
        (CLEAN.replace("0.25", "nan"), {}, "line 3: loss: 'nan' is not a number"),
        (CLEAN.replace("13:05", "12:05"), {}, "line 2: end: .* before the start"),
        (CLEAN.replace("03-14T13:03", "02-30T13:03"), {}, "line 3: start: .* not a date"),
        (CLEAN + "2026-03-14T13:09:00Z", {}, "line 4: end: missing"),
        (dated("04/03/2026 "), {}, "line 2: start: .*day_first"),
        (dated("2026-03-14 ", " CET"), {}, "line 2: start: .* not a date"),
        (dated("2026-03-14 ").replace("start", "start (CET)"), {}, "set channel.timezone"),
        (dated("2026-10-25 ", hour="02"), {"timezone": "Europe/Oslo"}, "the clocks change"),
        (dated("2025-03-14 "), {}, "clock.start: no window lies .* runs from 2025-03-14"),
        (CLEAN, {"guard": "5min"}, "channel.guard: it trims away"),
        (CLEAN, {"guard": "125s"}, "no pass holds a whole slot"),
        (CLEAN.replace("0.5", "1").replace("0.25", "1"), {}, "loss is 1 in every pass"),
    ],
    ids=lambda value: repr(value)[-30:],
)
def test_faults_are_named_with_their_place(content, keys, message):
    with pytest.raises(InputError, match=message):
        slot_losses(windows(content, **keys))
