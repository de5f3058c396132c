"""Columns that complete another: times of day, AM and PM, and hemispheres."""

from datetime import UTC, datetime

import pytest

from .reading import numbers


@pytest.mark.parametrize(
    ("text", "hours"),
    [
        ("Time,Date\n15:00,2024-03-05\n", [15]),
        ("Date,Pt,Time (UTC)\n2024-03-05,A,15:00\n", [15]),
        ("Date,Time,AM/PM\n2024-03-05,3:00,PM\n2024-03-05,12:00,am\n2024-03-05,16:00,PM\n", [15, 0, 16]),
        ("Date,half\n2024-03-05 03:00,PM\n", [15]),
        ("Date,z,lap time\n2024-03-05,1,15:00\n", [0]),
    ],
)
def test_a_date_finds_its_time_of_day(saved, text, hours):
    table = saved(text)
    assert numbers(table, ["Date"]) == [[datetime(2024, 3, 5, hour, tzinfo=UTC).timestamp()] for hour in hours]
    assert any("midnight" in note for note in table.notes) == (hours == [0])


@pytest.mark.parametrize(
    ("text", "names", "expected"),
    [
        ("Lat,N/S,Lon,E/W\n33,S,70,W\n1,n,2,E\n-3,S,290,W\n", "Lat Lon", [[-33, -70], [1, 2], [-3, 290]]),
        ("lat,lon,lat_ref,lon_ref\n33,70,South,West\n", "lat lon", [[-33, -70]]),
        ("33.5,S,70.5,W,1\n34.5,S,71.5,W,2\n", "1 3", [[-33.5, -70.5], [-34.5, -71.5]]),
        ("Z,E/W,Lon,N/S,Lat\n5,W,70,S,33\n", "Lat Lon Z", [[-33, -70, 5]]),
        ("lon,lat,aspect\n70,33,S\n70,34,N\n", "lat lon", [[33, 70], [34, 70]]),
        ("a,wind,b,swell\n1,S,2,W\n", "a b", [[1, 2]]),
    ],
)
def test_hemispheres_give_the_sign(saved, text, names, expected):
    assert numbers(saved(text), names.split()) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lat,N/S\n33,S\n-33,N\n", "line 3, column 'N/S': 'N' is not the hemisphere of -33"),
        ("lat,N/S\n33,S\n33,X\n", "line 3, column 'N/S': 'X' is not the hemisphere"),
        ("lat,N/S\n33,S\n33,\n", "line 3, column 'lat': a value is missing"),
        ("start,end,z,time\n2024-03-05,2024-03-06,1,15:00\n", "unclear whether 'time' holds the time of day"),
    ],
)
def test_what_is_in_doubt_is_refused(saved, text, message):
    table = saved(text)
    with pytest.raises(ValueError, match=message):
        numbers(table, table.columns[:1])
