"""What always holds: tasks and money are conserved, and the summary is of the records."""

import json

import numpy as np
from pytest import approx

from tests.support import assert_consistent

_SHARES = (
    "offload_probability",
    "missed_deadlines",
    "dropped",
    "hits",
    "refused",
    "utilisation",
    "uplink_use",
)


def _assert_intervals(value, key=None):
    if isinstance(value, dict) and value.keys() >= {"mean", "low", "high"}:
        ends = [value[end] for end in ("low", "mean", "high") if value[end] is not None]
        assert (np.diff(ends) >= -1e-9).all(), (key, value)
        assert key not in _SHARES or 0 <= ends[0] <= ends[-1] <= 1, (key, value)
    elif isinstance(value, dict | list):
        for name, own in value.items() if isinstance(value, dict) else enumerate(value):
            _assert_intervals(own, name)


def _assert_tasks(summary, tasks, scenario):
    counts = tasks.groupby(["station", "status"]).size()
    for station in summary["stations"]:
        own = {status: counts.get((station["name"], status), 0) for status in station["tasks"]}
        assert station["tasks"] == own | {"generated": sum(own.values())}
    if scenario.process == "rounds":
        assert len(tasks) == summary["rounds"] * summary["devices"]["count"]
    if scenario.trace:
        assert len(tasks) == summary["replications"] * len(scenario.trace.time)
    dropped, lost = tasks[tasks.status == "dropped"], (summary["handovers"] or {"lost": 0})["lost"]
    catalogue = scenario.catalogue
    limits = dict(zip(catalogue.names, np.where(catalogue.drop, catalogue.deadline, np.inf), strict=True))
    assert (tasks.delay <= tasks.program.map(limits).astype(float) * (1 + 1e-6)).all()
    assert (
        (dropped.delay < dropped.program.map(limits).astype(float) * (1 - 1e-6)).sum() <= lost <= len(dropped)
    )
    if protocol := summary["protocol"]:
        ends = protocol["accepted"] + protocol["refusals"] + protocol["requests_lost"]
        assert ends <= protocol["requests"] <= ends + len(dropped)
        assert protocol["accepted"] >= summary["tasks"]["edge"]


def _assert_money(summary, tasks):
    units = summary["rounds"] or summary["replications"]
    takings, network = tasks.groupby("server").payment.sum() / units, summary["network"]
    rounding = 1e-6 + 1e-12 * takings.sum()
    costs = [takings.get(own["name"], 0) - own["profit"]["mean"] for own in summary["stations"]]
    assert min(costs) > -rounding and sum(costs) == approx(summary["acquisitions"], abs=rounding)
    assert summary["profit"]["mean"] == approx(summary["revenue"] - summary["acquisitions"], abs=rounding)
    if profits := summary["replication_profits"]:
        assert np.mean(profits) == approx(summary["profit"]["mean"], abs=rounding)
    cloud = network["cloud"]["revenue"] if network and network["cloud"] else 0
    assert summary["revenue"] + cloud == approx(tasks.payment.sum() / units, abs=rounding)
    if network:
        served = tasks[tasks.status.isin(["edge", "cloud"])]
        flows = served.groupby(["station", "server"]).payment.agg(["size", "sum"]) / units
        reported = {
            (f["station"], f["server"]): [f["tasks"], f["payments"]] for f in network["flows"] if f["tasks"]
        }
        assert reported == {route: approx(list(row)) for route, row in flows.iterrows()}
        assert network["forwarded"] == ((served.status == "edge") & (served.station != served.server)).sum()


def _assert_factors(summary, tasks, scenario):
    """Both sides of the profit identity add up, and the measured one is that of the records."""
    units = summary["rounds"] or summary["replications"]
    pooled = scenario.settings.network and scenario.settings.network.reach
    sent = tasks[(tasks.status == "fallback") | (tasks.server.notna() & (tasks.server != "cloud"))]
    for place in [summary, *summary["stations"]]:
        factors, name = place["profit_factors"], place.get("name")
        measured = {key: factor["measured"] and factor["measured"]["mean"] for key, factor in factors.items()}
        planned = {key: factor["planned"] for key, factor in factors.items()}
        for side in [measured, *[planned] * (planned["profit"] is not None)]:
            revenue = np.prod([side[key] or 0 for key in ("tasks", "sent", "paid", "payment")])
            assert revenue - side["costs"] == approx(side["profit"], rel=1e-9, abs=1e-9 * (1 + revenue))
        arisen = len(tasks) if pooled or not name else (tasks.station == name).sum()
        paid = sent[(sent.status == "edge") & ((sent.server == name) | (not name))]
        assert (
            measured["tasks"] * units == approx(arisen) and factors["profit"]["measured"] == place["profit"]
        )
        assert arisen * (measured["sent"] or 0) * (measured["paid"] or 0) == approx(len(paid))
        assert (measured["payment"] or 0) * len(paid) == approx(paid.payment.sum())
    if not summary["phases"]:
        assert summary["profit_factors"]["profit"]["planned"] == approx(summary["plan"]["profit"], abs=1e-6)


def assert_prices_are_paid(result, scenario, journals):
    """Each task pays for its cycles a price that the plan, an event or a new plan had set by then.

    This holds whatever the policy, and however far the run is from what was planned.
    """
    summary, names, programs = result.summary, scenario.layout.names, scenario.catalogue.names
    plans = [[program["price"] for program in station["programs"]] for station in summary["plan"]["stations"]]
    controller = scenario.settings.controller
    replans = (controller and controller.kind != "none") or any(c.replan == "plan" for c in scenario.changes)
    paid = result.tasks[(result.tasks.status == "edge") & (result.tasks.workload > 0)]
    for (replication, server, program), tasks in paid.groupby(
        ["replication", "server", "program"], observed=True
    ):
        station, j = names.index(server), programs.index(program)
        prices = [(0.0, plans[station][j])]
        prices += [
            (change.at, change.value)
            for change in scenario.changes
            if change.program == j and change.what == "price"
        ]
        # What a station opens with is its plan's to say, unless it installs at a miss.
        prices += [
            (change.time, change.value)
            for change in journals[replication].changes
            if replans
            and (change.station, change.program) == (station, j)
            and (
                change.time
                or plans[station][j] is None
                or (controller and controller.on_miss)
                or scenario.changes
            )
        ]
        since, price = np.array([each for each in prices if each[1] is not None]).T
        owed = np.isclose((tasks.payment / tasks.workload).to_numpy()[:, None], price, rtol=1e-6, atol=0)
        known = since <= tasks.finish.to_numpy()[:, None]
        assert (owed & known).any(axis=1).all(), f"tasks of {program} at {server} paid another price"


def _assert_means(summary, tasks):
    counted = tasks[tasks.arrival >= (summary["warmup"] or 0)]
    for program in summary["programs"] if summary["counted"] != "ends" else ():
        own = counted[counted.program == program["name"]]
        edge, ended = own[own.status == "edge"], own[own.status != "dropped"]
        assert (program["tasks"], program["offloaded"]) == (len(own), len(edge))
        for key, values in (("edge_delay", edge.edge_delay), ("delay", ended.delay), ("energy", own.energy)):
            assert not program[key] or program[key]["mean"] == approx(values.mean(skipna=False)), key


def _assert_upload_parts(summary, tasks, scenario):
    """On the slotted uplink they add up: to each task's upload, and to each program's uplink delay."""
    parts = tasks[["occasion_wait", "grant_wait", "retransmission_wait", "air_time"]]
    if not (mac := scenario.settings.mac):
        assert summary["upload_parts"] is None and parts.isna().all(axis=None)
        return
    uploaded = tasks.status.isin(["edge", "cloud"]) & (tasks.input > 0)
    assert (parts[uploaded] >= 0).all(axis=None)
    assert list(parts[uploaded].sum(axis=1) + mac.processing) == approx(list(tasks.upload_time[uploaded]))
    sums = {
        one["program"]: sum(part["mean"] for part in one["seconds"].values())
        for one in summary["upload_parts"]
    }
    assert sums == approx(
        {one["name"]: one["uplink_delay"]["mean"] for one in summary["programs"] if one["uplink_delay"]}
    )


def assert_books_balance(result, scenario):
    summary, tasks = result.summary, result.tasks
    json.dumps(summary, allow_nan=False)
    assert_consistent(result)
    _assert_intervals(summary)
    _assert_tasks(summary, tasks, scenario)
    _assert_money(summary, tasks)
    _assert_factors(summary, tasks, scenario)
    _assert_means(summary, tasks)
    _assert_upload_parts(summary, tasks, scenario)
