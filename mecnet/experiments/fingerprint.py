"""The hash that a sweep's point is stored under: whatever could change its result changes the hash."""

import hashlib
import inspect
import json
import site
import sysconfig
import types
from dataclasses import replace
from pathlib import Path

from mecnet.errors import InputError
from mecnet.experiments.running import Job
from mecnet.scenario.writing import stored_names, to_tables
from mecnet.version import __version__


def _users_modules(logic: object) -> dict[str, Path]:
    """The user's own modules that an object's classes and attributes lead to, through their imports."""
    installed = [
        Path(path)
        for path in (*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib"))
    ]
    waiting, found = [*type(logic).__mro__, *getattr(logic, "__dict__", {}).values()], {}
    while waiting:
        module = inspect.getmodule(item := waiting.pop()) or inspect.getmodule(type(item))
        if module is None or module.__name__ in found or module.__name__.partition(".")[0] == "mecnet":
            continue
        file = Path(getattr(module, "__file__", None) or "")
        # The module of the object's own class counts even if it is installed.
        own = file.is_file() and not any(map(file.is_relative_to, installed))
        if own or module.__name__ in ("__main__", type(logic).__module__):
            found[module.__name__] = file
            waiting += [v for v in vars(module).values() if inspect.ismodule(v) or callable(v)]
    # A script's own code is pickled by value, and its text also holds the values swept.
    return {name: file for name, file in found.items() if name != "__main__" and file.is_file()}


def fingerprint_logic(logic: object) -> str:
    """Of a user's policy or controller: its state, and the code of its classes.

    What can be imported is pickled by name alone, so the text of the user's modules is hashed as well.
    """
    import cloudpickle

    if logic is None:
        return ""
    try:
        digest = hashlib.sha256(_stable_pickle(logic, cloudpickle))
    except Exception as error:
        raise InputError(f"{type(logic).__name__}: a sweep must be able to pickle it ({error})") from None
    for _, file in sorted(_users_modules(logic).items()):
        digest.update(file.read_bytes())
    return digest.hexdigest()


def _stable_pickle(logic: object, cloudpickle: types.ModuleType) -> bytes:
    """cloudpickle tags each class that it pickles by value with a random id, which is blanked here."""
    pickled: bytes = cloudpickle.dumps(logic)
    for tag in list(cloudpickle.cloudpickle._DYNAMIC_CLASS_TRACKER_BY_ID):
        pickled = pickled.replace(tag.encode(), b"")
    return pickled


def fingerprint(job: Job, logic: str) -> str:
    scenario = job.scenario
    tables = to_tables(scenario)
    for unused in ("record", "engine"):
        tables["run"].pop(unused, None)
    files = {stored: scenario.sources[name].sha256 for name, stored in stored_names(scenario.sources).items()}
    described = [__version__, tables, files, job.engine, logic]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def for_travel(job: Job) -> Job:
    """Without the input files' bytes, which have been read into the scenario already."""
    document = replace(job.scenario.document, tables={})
    return replace(job, scenario=replace(job.scenario, sources={}, document=document))
