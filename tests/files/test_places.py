import numpy as np
import pytest

from mecnet.errors import InputError
from mecnet.files.moves import read_moves
from mecnet.files.places import read_devices
from mecnet.files.source import Hints


def test_devices_without_names_are_numbered(file):
    devices = read_devices(file("LNG,Lat\r\n144.5,-37.25\r\n145,-38\r\n"), Hints(), {})
    assert (devices.names, devices.cpu, devices.warnings) == (("1", "2"), None, ())
    assert devices.positions.geographic
    assert devices.positions.points.tolist() == [[-37.25, 144.5], [-38, 145]]


def test_devices_in_metres_may_have_their_own_cpu(file):
    devices = read_devices(file("user,x (km),y,altitude,cpu\nb,1.5,-20,3,2 GHz\na,0,7,3,\n"), Hints(), {})
    assert (devices.names, devices.positions.geographic) == (("b", "a"), False)
    assert devices.positions.points.tolist() == [[1500, -20], [0, 7]]
    np.testing.assert_equal(devices.cpu, [2e9, np.nan])


def test_a_shared_setting_applies_where_its_column_is(file):
    columns = {"lat": "Breite", "longitude": "Länge", "storage": "Platz"}
    for header in ("Breite,Länge", "lat,lon"):
        assert read_devices(file(f"{header}\n1,2\n"), Hints(), columns).positions.points.tolist() == [[1, 2]]


def test_x_and_y_that_look_like_degrees_get_a_warning_with_the_mend(file):
    source = file("x,y\n144.96,-37.81\n144.97,-37.82\n")
    assert "files.coordinates" in read_devices(source, Hints(), {}).warnings[0]
    devices = read_devices(source, Hints(), {"longitude": "x", "latitude": "y"})
    assert (devices.positions.points[0].tolist(), devices.warnings) == ([-37.81, 144.96], ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lat,lon\n144,-37\n", "row 2, column 'lat'.*swapped"),
        ("lat,lon\n37 S,144\n", "row 2, column 'lat'"),
        ("name,x,y\na,1,2\nb,,\n", "row 3, column 'x'"),
        ("name,x,y\na,1,2\na,3,4\n", "row 3.*also in row 2"),
        ("lat,east\n1,2\n", r"no 'longitude' column.*network\.columns"),
        ("1,2\n3,4\n", "add a header row"),
        ("x,y,cpu\n1,2,4\n", "row 2, column 'cpu'.*unit"),
    ],
)
def test_a_faulty_device_list_is_refused_with_the_cause(file, text, message):
    with pytest.raises(InputError, match=message):
        read_devices(file(text), Hints(), {})


def test_moves_are_sorted_by_device_and_time(file):
    moves = read_moves(file("id,t,x,y\nd10,5,1,0\nd2,9,20,0\nd2,3,30,0\nd2,9,20,0\n"), Hints(), {})
    assert (moves.names, moves.device.tolist(), moves.time.tolist()) == (("d2", "d10"), [0, 0, 1], [3, 9, 5])
    assert moves.positions.points[:, 0].tolist() == [30, 20, 1]
    assert "row 5" in moves.warnings[0]


def test_dated_moves_start_at_zero(file):
    text = "device,time,lat,lon\na,2024-01-31 10:01:00,1,2\nb,2024-01-31 10:00:00,1,2\n"
    assert read_moves(file(text), Hints(), {}).time.tolist() == [60, 0]


def test_a_device_cannot_be_in_two_places_at_once(file):
    with pytest.raises(InputError, match=r"row 4.*'a' is elsewhere.*row 2"):
        read_moves(file("device,time,x,y\na,1,0,0\nb,1,0,0\na,1,5,0\n"), Hints(), {})
