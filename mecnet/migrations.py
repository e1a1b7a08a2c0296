"""Opens results that earlier versions stored, with the meaning that they had. No other module knows an old
format.

A stored number is never changed, and its document keeps its `format`. If the number's name has since changed
its meaning, the document gains an entry in `old_meanings`, and reports mark the number.
"""

import json
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

Document = dict[str, Any]

_MEANINGS_IN_FORMAT_1 = {
    "energy": "Energy counts as 0 any part that the scenario does not give: local runs without "
    "devices.kappa, and uploads without a power.",
    "missed_deadlines": "Missed deadlines over all programs are a share of all tasks, even those with none.",
    "cost_all_local": "The all-local cost and energy, and the saving, are of this run's own tasks, each run "
    "to its end on its device.",
    "utilisation": "Utilisation and throughput in rounds leave out the work and the time of dropped tasks.",
    "refused": "The share refused leaves out tasks that were turned away and then dropped.",
    "stages": "The shares beside the stages are of the tasks that finished.",
    "offloaded": "A station's count of offloaded tasks is of those that it served, whoever sent them.",
    "out_of_coverage": "The share out of coverage is from a sample of the tasks.",
    "regret": "The regret of offloading is from a sample of the tasks.",
    "planned_profit": "The planned profit and its gap are for the threshold policy, and for devices that "
    "never queue.",
    "intervals": "In one replication, intervals take rounds or batches as independent even under a user's "
    "policy. Those of rare shares reach up to a share of whole rounds or replications.",
}
# The files that may give a stored result's format. While a sweep is unfinished, the `sweep.json` of an
# earlier sweep in the same folder is in `outdated/`.
_DOCUMENTS = ("summary.json", "sweep.json", "comparison.json", "outdated/sweep.json")


def stored_format(scenario: Path) -> int | None:
    """Returns the format of the result that this scenario file is part of, or None if it is part of none."""
    for name in _DOCUMENTS if scenario.name == "scenario.toml" else ():
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
            return int(json.loads((scenario.parent / name).read_bytes())["format"])
    return None


def upgrade_scenario(path: Path, tables: Document) -> Document:
    """Writes into a stored scenario's tables the old defaults that it relied on, where they have changed."""
    if stored_format(path) != 1:
        return tables
    if isinstance(devices := tables.get("devices", {}), dict):
        tables = tables | {"devices": {"queue": False} | devices}
    if isinstance(radio := tables.get("radio"), dict) and str(radio.get("link")).strip().lower() == "nr":
        tables = tables | {"radio": {"access_delay": 0} | radio}
    return tables


def _with_meanings(document: Document, **applies: object) -> Document:
    meanings = {key: _MEANINGS_IN_FORMAT_1[key] for key, differs in applies.items() if differs}
    return document | {"old_meanings": meanings}


def upgrade_summary(summary: Document) -> Document:
    """Adds to a run's summary of format 1 the keys that it may lack, in place. Keys that cannot be derived
    from it are left out."""
    if summary["format"] > 1:
        return summary
    devices, rounds = summary["devices"], summary["process"] == "rounds"
    summary.setdefault("headline", summary["verdict"] | {"prediction": "expected_m"})
    summary.setdefault("verdicts", {"expected_m": summary["verdict"]})
    summary["unit"] = "round" if rounds else "batch" if summary.get("batches") else "replication"
    devices.setdefault("count", sum(station["devices"] for station in summary["plan"]["stations"]))
    for station in summary["plan"]["stations"]:
        station.setdefault("stretch", 1.0)
        station.setdefault("downlink_stretch", 1.0)
    for place in (summary, *summary["stations"]):
        place["tasks"] = {"dropped": 0, "cloud": 0, "split": 0} | place["tasks"]
        place |= {"station_energy": None, "predicted_station_energy": None}
        for program in place["programs"]:
            program["served"] = program["offloaded"]
    dropped, timed = summary["tasks"]["dropped"], [one["missed_deadlines"] for one in summary["programs"]]
    return _with_meanings(
        summary,
        energy="energy" in devices and not (devices["upload_energy"] and devices["compute_energy"]),
        missed_deadlines=devices.get("missed_deadlines") and not all(timed),
        cost_all_local=devices.get("dropped") or summary["process"] == "closed",
        utilisation=rounds and dropped,
        refused=summary.get("refused") and dropped,
        stages=dropped,
        offloaded=summary.get("network"),
        out_of_coverage=devices.get("out_of_coverage"),
        regret=devices["regret"] and devices["regret"]["sampled"],
        planned_profit=summary["plan"]["pricing"] != "none"
        and (summary["policy"] != "threshold" or not rounds),
        intervals=True,
    )


def upgrade_sweep(summary: Document, table: "pd.DataFrame") -> tuple[Document, "pd.DataFrame"]:
    """Adds the keys and columns that a stored sweep of format 1 lacks. The first releases judged only the
    expected-m prediction, and always had prices."""
    if summary["format"] > 1:
        return summary, table
    summary["readings"] = []
    summary.setdefault("headlines", {"expected-m": summary["verdicts"]})
    if "headline" not in table:
        table = table.assign(headline=table.get("verdict"), headline_about="expected-m", pricing=None)
    if "served" not in table:
        table = table.assign(served=table.get("offloaded"))
    filled = set(table.dropna(axis=1, how="all"))
    meanings = {key: key in filled for key in ("energy", "regret", "planned_profit")}
    meanings |= dict.fromkeys(("utilisation", "refused"), "dropped" in filled)
    return _with_meanings(summary, **meanings, intervals=True), table


def upgrade_comparison(comparison: Document) -> Document:
    if comparison["format"] > 1:
        return comparison
    meanings = {key: key in comparison["measures"] for key in ("energy", "missed_deadlines")}
    return _with_meanings(comparison | {"readings": []}, **meanings, intervals=True)
