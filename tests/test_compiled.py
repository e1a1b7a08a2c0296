"""The cache of compiled code is never stale."""

import errno
import importlib
import signal
import sys

import pytest
from numba.core import caching, config, event

from mecnet import compiled

FILES = {
    "__init__": "",
    "constants": "FACTOR = 2\n",
    "helpers": "from mecnet.compiled import called, inlined\nfrom .constants import FACTOR\n"
    "@inlined\ndef scale(x):\n    return FACTOR * x\n@called\ndef shift(x):\n    return x + 1\n",
    "entry": "from mecnet.compiled import compiled\nfrom engine import (\n    helpers,\n)\n"
    "@compiled\ndef step(x):\n    return helpers.shift(helpers.scale(x))\n",
}


@pytest.fixture
def engine(tmp_path, monkeypatch):
    """Gives the entry point as a new process would import it, after an edit to one file."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    (tmp_path / "engine").mkdir()
    for name, text in FILES.items():
        (tmp_path / "engine" / f"{name}.py").write_text(text)

    def forget():
        compiled._sources_hash.cache_clear()
        for name in [name for name in sys.modules if name.partition(".")[0] == "engine"]:
            del sys.modules[name]

    def start(name="entry", old="", new=""):
        if old:  # Some versions of numba take a file that was only touched for an edited one.
            (tmp_path / "engine" / f"{name}.py").write_text(FILES[name].replace(old, new))
        forget()
        return importlib.import_module("engine.entry").step

    yield start
    forget()


def test_an_edit_to_a_helper_or_a_constant_of_another_file_is_compiled_anew(engine):
    assert engine()(10) == 21
    again = engine()
    assert again(10) == 21 and again.stats.cache_hits
    assert engine("helpers", "x + 1", "x + 5")(10) == 25
    assert engine("constants", "2", "3")(10) == 35


def test_python_can_call_a_helper_too(engine):
    engine()(10)
    assert sys.modules["engine.helpers"].scale(10) == 20


def test_a_full_disk_leaves_no_old_code_looking_new(engine, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert engine()(10) == 21
    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(caching.IndexDataCacheFile, "_save_data", full)
        engine("constants", "2", "3")(10)
    assert engine()(10) == 31


def test_a_users_own_compiled_functions_keep_their_cache_folder(engine):
    before = config.CACHE_DIR
    engine()
    assert before == config.CACHE_DIR


def test_ctrl_c_inside_llvm_stops_the_compiler_once_it_is_outside(engine):
    class Interrupt(event.Listener):
        survived = False

        def on_start(self, _):
            if not self.survived:
                signal.raise_signal(signal.SIGINT)
                self.survived = True

        def on_end(self, _):
            pass

    step, before = engine(), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with event.install_listener("numba:llvm_lock", Interrupt()) as llvm, pytest.raises(KeyboardInterrupt):
            step(10)
        assert llvm.survived and not step.signatures
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert step(10) == 21
