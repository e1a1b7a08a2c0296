import pytest

from mecnet.errors import InputError
from mecnet.files.source import Hints
from mecnet.files.traces import read_trace


def test_json_lines_may_nest_and_leave_keys_out(file):
    text = '{"t": 0, "usage": {"out": 2}, "ids": [1, 2]}\n\n{"usage": {"out": 3}, "t": 1.500, "app": null}\n'
    trace = read_trace(file(text), Hints(), {"workload": "usage.out"}, 10)
    assert (trace.time.tolist(), trace.workload.tolist()) == ([0, 1.5], [20, 30])
    for more, message in (
        ('{"t": 2,\n', "line 4: broken JSON"),
        ("[1]", "line 4 is not an object"),
        ('{"t": 2}', "line 4, key 'usage.out'"),
    ):
        with pytest.raises(InputError, match=message):
            read_trace(file(text + more), Hints(), {"workload": "usage.out"}, 10)


@pytest.mark.parametrize("form", ["// by hand\n{}\n{}", "{}\n# {{}}\n\n{}\n", "```json\n{}\n{}\n```\n"])
def test_json_lines_may_have_comments(file, form):
    text = form.format('{"t": 1, "app": "a"}', '{"t": 2.5, "app": "b"}')
    assert read_trace(file(text), Hints(), {}, None).time.tolist() == [0, 1.5]
