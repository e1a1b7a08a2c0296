import compileall
import gc
import signal
import sys
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from mecnet.cli.main import main
from mecnet.signals import stop_signals
from tests.support import LONG, ROOT

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    """Under PYTHONDONTWRITEBYTECODE, each process that a test starts would parse all of mecnet again."""
    if not hasattr(config, "workerinput"):
        compileall.compile_dir(ROOT / "mecnet", quiet=2)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Keeps the libraries and the tests themselves, which last to the end, from the garbage collector."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(config, items):
    """Leaves out the slow tests unless they are asked for, by `-m`, by their file or by a long run.

    It also orders the files so that two workers seldom compile the same code, and end at about the same time.
    The docs' examples compile most of it into numba's cache, while the other worker has tests that need
    little of it. The last folders have only short files.
    """
    if not (LONG or config.option.markexpr or config.option.file_or_dir):
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    first = (
        "product/test_docs.py",
        "files/",
        "game/test_cert",
        "game/test_search",
        "engines/simpy/",
        "protocols/",
        "workload/test_radio",
    )
    last = ("control/", "model/")

    def place(item):
        name = item.nodeid.removeprefix("tests/")
        early = next((number for number, own in enumerate(first) if name.startswith(own)), len(first))
        return early, name.startswith(last)

    items.sort(key=place)


@pytest.fixture(autouse=True)
def _unrendered(request, monkeypatch):
    """Figures are built, but turned into images only in long runs and in tests marked `rendered`."""
    if not (LONG or request.node.get_closest_marker("rendered")):
        monkeypatch.setattr("mecnet.report.figures.style.render", lambda *_: b"not rendered")


@pytest.fixture
def coarse(monkeypatch):
    """Plans from small samples, for tests that do not depend on how accurate a plan is."""
    sizes = {
        "planning.demand.FINEST": 12,
        "planning.histories._SEARCHED": 1 << 12,
        "planning.histories._FINEST": 1 << 13,
        "workload.crowds._SIGHTINGS": 1 << 12,
    }
    for name, size in sizes.items():
        monkeypatch.setattr(f"mecnet.{name}", size)


@pytest.fixture
def command(monkeypatch, capsys, tmp_path):
    """Runs `mecnet` in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    before = {number: signal.getsignal(number) for number in stop_signals()}

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["mecnet", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        out, err = capsys.readouterr()
        return SimpleNamespace(status=stopped.value.code or 0, out=out, err=err)

    yield call
    for number, handler in before.items():
        signal.signal(number, handler)


@pytest.fixture(params=["simpy", "fast"])
def engine(request):
    return request.param
