"""The hash that a sweep's point is stored under: whatever could change its result changes the hash."""

import hashlib
import inspect
import json
import sys
import types
from dataclasses import replace
from pathlib import Path

from mecnet.errors import InputError
from mecnet.experiments.running import Job
from mecnet.scenario.writing import stored_names, to_tables
from mecnet.version import __version__


def _source(module: types.ModuleType | None) -> bytes:
    file = getattr(module, "__file__", None)
    return Path(file).read_bytes() if file and Path(file).is_file() else b""


def fingerprint_logic(logic: object) -> str:
    """Of a user's policy or controller: its state, and the code of its classes.

    A class that can be imported is pickled by name alone, so its module's text is hashed as well.
    """
    import cloudpickle

    if logic is None:
        return ""
    try:
        digest = hashlib.sha256(_stable_pickle(logic, cloudpickle))
    except Exception as error:
        raise InputError(f"{type(logic).__name__}: a sweep must be able to pickle it ({error})") from None
    for kind in inspect.getmro(type(logic)):
        if kind.__module__ != "__main__":
            digest.update(_source(sys.modules.get(kind.__module__)))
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
    files = {stored: scenario.sources[name].sha256 for name, stored in stored_names(scenario).items()}
    described = [__version__, tables, files, job.engine, logic]
    return hashlib.sha256(json.dumps(described, sort_keys=True).encode()).hexdigest()


def for_travel(job: Job) -> Job:
    """Without the input files' bytes, which have been read into the scenario already."""
    document = replace(job.scenario.document, tables={})
    return replace(job, scenario=replace(job.scenario, sources={}, document=document))
