"""Units in headings, and dates as spreadsheets write them."""

import pytest

import epidrift as ed

DAY = "2024-03-14,09:00:00"


@pytest.fixture
def length(write):
    """How long the one contact of a file lasts, in the unit of its times."""

    def length(headings, cells, **keys):
        contacts = ed.read_contacts(
            write(f"Person A,Person B,{headings}\nAnn,Bo,{cells}\n"), **keys
        )
        return (contacts.ends - contacts.times).item()

    return length


@pytest.mark.parametrize(
    ("headings", "cells", "keys", "expected"),
    [
        ("Date,Time,Duration (min)", f"{DAY},30", {"time_unit": 3600}, 1800),
        ("Date,Time,Minutes", f"{DAY},30", {"duration": "Minutes"}, 1800),
        ("Date,Time,duration_in_hours", f"{DAY},2", {}, 7200),
        ("Date,Time,durationMs", f"{DAY},500", {}, 0.5),
        ("Date,Time,Duration", f"{DAY},30", {"duration_unit": "min"}, 1800),
        ("Date,Time,Duration (h)", f"{DAY},30", {"duration_unit": "s"}, 30),
        ("Date,Time,Duration (mm:ss)", f"{DAY},30:15", {}, 1815),
        ("Date,Time,Duration (h:min)", f"{DAY},1:15", {}, 4500),
        ("Start (h),Duration (min)", "9,30", {}, 0.5),
        ("Start (h),Duration", "9,00:30:00", {}, 0.5),
        ("Start (h),Duration", "9,2", {}, 2),
        ("Start [h],End [min]", "1,90", {}, 0.5),
        ("frame,Duration (frames)", "9,30", {}, 30),
        ("t,Duration (min)", "9,30", {"duration_unit": 60}, 1800),
    ],
)
def test_units_are_honoured(length, warned, headings, cells, keys, expected):
    assert length(headings, cells, **keys) == pytest.approx(expected)
    assert not warned()


def test_a_row_of_units_counts_and_the_summary_gives_the_lengths(write, told):
    contacts = ed.read_contacts(write("t,i,j,duration\nh,-,-,min\n1,a,b,30\n2,b,c,90\n3,a,c,60\n"))
    assert contacts.ends.tolist() == [1.5, 3.5, 4]
    assert "lasting 0.5 to 1.5 h" in told()


@pytest.mark.parametrize(
    ("headings", "cells"), [("Date,Time,Duration", f"{DAY},30"), ("t,Duration (min)", "9,30")]
)
def test_a_unit_that_is_assumed_gets_a_warning(length, warned, headings, cells):
    assert length(headings, cells) == 30
    assert "duration_unit" in warned()


@pytest.mark.parametrize(
    ("headings", "cells", "keys"),
    [
        ("Date,Time,Duration (frames)", f"{DAY},30", {}),
        ("Date,Time,Duration (20 s)", f"{DAY},30", {}),
        ("Date,Time,Duration", f"{DAY},30", {"duration_unit": "fortnight"}),
        ("t,Duration", "9,30", {"duration_unit": "min"}),
        ("start,end", "9,30", {"duration_unit": "min"}),
    ],
)
def test_units_that_cannot_be_compared_are_refused(length, headings, cells, keys):
    with pytest.raises(ed.ScenarioError, match="duration_unit"):
        length(headings, cells, **keys)


def test_hours_as_numbers_beside_dates_get_a_warning(write, warned):
    text = "Date,Start (h),i,j\n2024-03-14,9,a,b\n2024-03-15,9,b,c\n"
    ed.read_contacts(write(text), resolution=1)
    assert "dates in 'Date' are not used" in warned()


@pytest.mark.parametrize(
    ("headings", "first", "second", "keys"),
    [
        ("Date", "28-Feb-24", "1-Mar-24", {}),
        ("Time", "28-Feb-24 1:00 PM", "01-MAR-24 13:00", {}),
        ("Date,Time", "28-Feb-24,09:00", "1-Mar-24,09:00", {}),
        ("Date,Time", "Feb28'24,09:00", "Mar01'24,09:00", {"date_format": "%b%d'%y %H:%M"}),
    ],
)
def test_dates_with_short_years(write, headings, first, second, keys):
    path = write(f"{headings},i,j\n{first},a,b\n{second},b,c\n")
    assert ed.read_contacts(path, resolution=1, **keys).times.tolist() == [0, 2 * 86400]


@pytest.mark.parametrize("text", ["Date,i,j\n14-Mar,a,b\n", "Date,Time,i,j\n14-Mar,09:00,a,b\n"])
def test_an_unknown_form_of_date_names_the_key(write, text):
    with pytest.raises(ed.ScenarioError, match="date_format"):
        ed.read_contacts(write(text), resolution=1)
