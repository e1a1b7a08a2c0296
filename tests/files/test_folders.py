"""Which column names the devices, and times that cannot be right, in one log and in a folder of them."""

import pytest

from mecnet.errors import InputError
from mecnet.files.archives import gather
from mecnet.files.moves import read_moves
from mecnet.files.source import Hints


def read(folder, logs, **hints):
    for name, text in logs.items():
        (folder / f"{name}.csv").write_text(text)
    return read_moves(gather(folder), Hints(**hints), {})


def test_a_column_headed_device_never_gives_way(file):
    source = file("device,time,x,y,node\na,0,0,0,s1\nb,5,500,0,s1\nc,9,900,0,s2\n")
    assert read_moves(source, Hints(), {}).names == ("a", "b", "c")


@pytest.mark.parametrize(("column", "names"), [("note", ("a", "b")), ("trajectory_id", ("t0", "t1"))])
def test_logs_that_each_number_their_rows(tmp_path, column, names):
    logs = {
        name: f"id,{column},time,x,y\n"
        + "".join(f"{i},t{k},{10 * i + k},{1000 * k + i},0\n" for i in (1, 2, 3))
        for k, name in enumerate("ab")
    }
    moves = read(tmp_path, logs)
    assert moves.names == names and moves.positions.points[:, 0].tolist() == [1, 2, 3, 1001, 1002, 1003]


def test_snapshots_that_each_list_all_devices(tmp_path):
    logs = {f"at{t}": "id,time,x,y\n" + "".join(f"{i},{t},{500 * i},0\n" for i in (1, 2, 3)) for t in (0, 9)}
    assert read(tmp_path, logs).names == ("1", "2", "3")


def test_a_whole_log_of_placeholders(tmp_path):
    logs = {
        "a": "time,x,y\n2026-03-01 09:00:00,0,500\n2026-03-01 09:00:09,0,600\n",
        "b": "time,x,y\n1970-01-01 00:00:00,0,500\n",
    }
    with pytest.raises(InputError, match="'b' are a decade or more"):
        read(tmp_path, logs)
    moves = read(tmp_path, logs, incomplete="skip")
    assert moves.names == ("a",) and moves.time.tolist() == [0, 9]
