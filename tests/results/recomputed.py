"""The figures of a summary, worked out again from `tasks.parquet` and `runs.parquet` with pandas alone.

Each function returns a part of the summary. It follows docs/results.md, and uses none of mecnet's statistics.
"""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

from mecnet.scenario import nr
from mecnet.speedup import ONE_CORE

OPEN = object()
"""Stands for a figure that these particular records leave open, such as a dropped task's time on a CPU."""
STATUSES = ("local", "edge", "fallback", "dropped", "cloud", "split")


class Mean(NamedTuple):
    """An estimate's mean and, if it is to have Student's interval, that interval's half-width."""

    mean: float
    half: float | None = None
    percentiles: tuple[float, ...] = ()
    within: float = 1e-7


def _runs(runs, tasks):
    """A protocol's runs, with the columns by which a task tells what happened at its place."""
    runs = runs.merge(tasks[["replication", "task", "arrival", "unit"]], validate="many_to_one")
    remote = runs.done & (runs.place != "local")
    return runs.assign(
        server=runs.place.where(runs.place != "local"),
        remote=remote,
        edge=remote & (runs.place != "cloud"),
        refused=runs.reason.isin(["down", "full", "no program", "no coverage"]),
        edge_start=runs.cpu_start,
        edge_delay=runs.cpu_end - runs.cpu_start,
        left=runs.cpu_end,
        finish=runs.end,
        uplink_delay=runs.upload_end - runs.upload_start,
        transfer_time=(runs.cpu_start - runs.upload_end) + (runs.end - runs.cpu_end),
    )


class Run:
    """`all` has the tasks, and `pieces` what places were asked to run: a protocol's runs, or else the tasks.

    `counted` and `counted_pieces` are those in the statistics of the window.
    """

    def __init__(self, result, scenario):
        self.summary, self.scenario, self.settings = result.summary, scenario, scenario.settings
        summary, catalogue, tasks = result.summary, scenario.catalogue, result.tasks.copy()
        self.rounds, self.warmup = summary["process"] == "rounds", summary["warmup"] or 0
        self.end = math.inf if summary["process"] in ("rounds", "trace") else summary["duration"]
        by_name = pd.DataFrame({"deadline": catalogue.deadline, "drop": catalogue.drop}, catalogue.names)
        tasks = tasks.join(by_name, on="program")
        tasks["unit"] = tasks.groupby(["replication", "round"]).ngroup()
        tasks["edge"], tasks["dropped"] = tasks.status == "edge", tasks.status == "dropped"
        tasks["remote"], tasks["left"] = (
            tasks.edge | (tasks.status == "cloud"),
            tasks.edge_start + tasks.edge_delay,
        )
        tasks["missed"] = tasks.dropped | (tasks.delay > tasks.deadline * (1 + 1e-9))
        tasks["uplink_delay"], tasks["cycles"] = tasks.channel_wait + tasks.upload_time, tasks.workload
        self.blocks = result.blocks if scenario.settings.mac else None
        self.steered = summary["runs"] is not None
        self.pieces = _runs(result.runs, tasks) if self.steered else tasks
        tasks["sent"] = tasks.server.notna()
        if self.steered:
            sent = pd.MultiIndex.from_frame(self.pieces.dropna(subset="server")[["replication", "task"]])
            tasks["sent"] = pd.MultiIndex.from_frame(tasks[["replication", "task"]]).isin(sent)
            self.pieces["sent"] = self.pieces.server.notna()
        self.all, self.arisen = tasks, tasks[tasks.arrival >= self.warmup]
        self.count = summary["rounds"] or summary["replications"]
        self.counted, self.counted_pieces = self._in_window(tasks), self._in_window(self.pieces)
        self.gave_up = (tasks.status == "fallback").any() or tasks.dropped.any()
        self.wasted = (tasks.dropped & tasks.server.notna()).any() or bool(scenario.changes and self.gave_up)
        self.wasted &= not self.steered  # Runs say what they used.

    def _in_window(self, rows):
        by_end = rows.sent & (self.summary["counted"] == "ends")
        ended = (self.warmup <= rows.finish) & (rows.finish < self.end)
        return rows[np.where(by_end, ended, rows.arrival >= self.warmup)]

    def on_cpu(self, stations):
        """The pieces whose time on these stations' CPUs is known."""
        pieces = self.pieces
        return pieces[pieces.edge_start.notna() & pieces.server.isin(stations)]

    def mean(self, tasks, values):
        """A mean per task, which is unknown if one of its values is."""
        values = values[tasks.index].astype(float)
        if values.empty or values.isna().any():
            return None
        unit = tasks.unit if self.summary["unit"] == "round" else tasks.replication
        units = values.groupby(unit).agg(["sum", "size"])
        if len(units) < 2:
            return Mean(values.mean())
        residuals = units["sum"] - values.mean() * units["size"]
        return Mean(
            values.mean(), stats.t.ppf(0.975, len(units) - 1) * residuals.sem() / units["size"].mean()
        )

    def share(self, tasks, values):
        return Mean(values[tasks.index].mean()) if len(tasks) else None

    def percentile(self, tasks, level):
        if tasks.empty:
            return None
        return Mean(np.quantile(tasks.delay, level, method="inverted_cdf"), within=1 / 128)

    def delay(self, tasks, column):
        mean = self.mean(tasks, tasks[column])
        return mean and mean._replace(
            percentiles=tuple(np.quantile(tasks[column], [0.5, 0.95, 0.99], method="inverted_cdf"))
        )


def _error(predicted, measured):
    return (
        Mean(predicted / measured.mean - 1) if predicted is not None and measured and measured.mean else None
    )


def _outcomes(run, given, tasks, served):
    """What a program has both in a phase and over the whole run."""
    timed, edge_delay = tasks[tasks.deadline.notna()], run.delay(served, "edge_delay")
    drops = run.steered or tasks["drop"].any() or tasks.dropped.any()
    formulas = [key for key in given["error"] if key != "uplink_delay"]
    return {
        "tasks": len(tasks),
        "offloaded": tasks.edge.sum(),
        "offload_probability": run.share(tasks, tasks.edge),
        "edge_delay": edge_delay,
        "delay": run.delay(tasks[~tasks.dropped], "delay"),
        "missed_deadlines": run.share(timed, timed.missed),
        "dropped": run.share(tasks, tasks.dropped) if drops else None,
        "split": run.share(tasks, tasks.status == "split") if run.steered else None,
        "error": {key: _error(given["predicted"][key], edge_delay) for key in formulas},
    }


def _program(run, given, station):
    every, pieces = (one[one.program == given["name"]] for one in (run.counted, run.counted_pieces))
    tasks, own = (one if station is None else one[one.station == station] for one in (every, pieces))
    served = pieces[pieces.edge & ((pieces.server == station) | (station is None))]
    program = _outcomes(run, given, tasks, served)
    uplink = run.mean(own[own.remote], own.uplink_delay)
    if "uplink_delay" in given["error"]:
        program["error"]["uplink_delay"] = _error(given["predicted"]["uplink_delay"], uplink)
    causes = given["causes"] and {
        "staggered_uploads": Mean(given["predicted"]["queueing"] - served.edge_delay.mean()),
        "shared_band": run.mean(tasks[tasks.remote], tasks.channel_wait)
        if tasks.channel_wait[tasks.remote].any()
        else None,
    }
    energy = run.mean(tasks, tasks.energy)
    return program | {"served": len(served), "uplink_delay": uplink, "energy": energy, "causes": causes}


def _busy(run, tasks, start, end, speedup=ONE_CORE):
    """The seconds that these tasks kept a server busy within the window, each by the share in use."""
    steps = pd.concat(
        [
            pd.DataFrame({"unit": tasks.unit, "time": time, "step": step})
            for time, step in ((start, 1), (end, -1))
        ]
    )
    steps = steps.dropna().sort_values(["unit", "time"], ignore_index=True)
    lasted = steps.time.clip(run.warmup, run.end).diff().shift(-1)
    present = steps.step.cumsum().clip(lower=0).to_numpy(int)
    in_use = np.maximum.accumulate(speedup(np.arange(present.max(initial=0) + 1)))
    return (lasted * in_use[present]).sum() / speedup.peak


def _use(run, stations):
    """Utilisation, throughput and the use of shared bands, over these stations together."""
    layout, tasks, settings = run.scenario.layout, run.pieces, run.settings
    edge = run.on_cpu(stations)
    done = (edge.edge & (edge.left >= run.warmup) & (edge.left < run.end)).sum()
    cycles = pd.Series(layout.cpu * layout.speedups.peak, layout.names)[stations]
    if run.rounds:
        spans = edge.groupby(["unit", "server"]).left.max()
        capacity = spans.groupby("server").sum().mul(cycles, fill_value=0).sum()
        use = {
            "utilisation": Mean(edge.cycles.sum() / capacity) if capacity else None,
            "throughput": Mean(done / spans.groupby("unit").max().sum()) if capacity else None,
        }
        if any(speedup.falls for speedup in layout.speedups):
            use["utilisation"] = OPEN
        return (dict.fromkeys(use, OPEN) if run.wasted else use) | {"uplink_use": None, "downlink_use": None}
    last = run.on_cpu(layout.names).groupby("unit").left.max().reindex(range(run.count)).fillna(0)
    seconds = (last.clip(run.summary["duration"], run.end) - run.warmup).sum()
    busy = [
        _busy(
            run,
            at := edge[edge.server == name],
            at.edge_start,
            at.left,
            layout.speedups[layout.names.index(name)],
        )
        for name in stations
    ]
    use = {
        "utilisation": OPEN if run.wasted else Mean(cycles @ busy / cycles.sum() / seconds),
        "throughput": OPEN if run.wasted and run.end == math.inf else Mean(done / seconds),
    }
    if run.steered:
        asked, download, on_air = tasks.upload_start, tasks.end - tasks.cpu_end, tasks.upload_start.notna()
    else:
        asked, download, on_air = (
            tasks.arrival + tasks.overhead + tasks.device_wait,
            tasks.download_time,
            tasks.remote,
        )
    access = ((settings.radio and settings.radio.access_delay) or 0) * (tasks.input > 0)
    bands = {
        "uplink_use": (
            settings.radio,
            asked + np.minimum(access, tasks.uplink_delay),
            asked + tasks.uplink_delay,
        ),
        "downlink_use": (settings.downlink, tasks.finish - download, tasks.finish.where(download.notna())),
    }
    for key, (link, start, end) in bands.items():
        cells = (tasks[on_air & (tasks.station == name)] for name in stations)
        in_use = sum(_busy(run, cell, start[cell.index], end[cell.index]) for cell in cells)
        on_the_way = settings.mobility or (run.steered and settings.forwards)
        unknown = (run.gave_up and not run.steered) or (key == "downlink_use" and on_the_way)
        shared = link and link.sharing != "dedicated"
        use[key] = (OPEN if unknown else Mean(in_use / len(stations) / seconds)) if shared else None
    if mac := settings.mac:
        blocks, radio = run.blocks[run.blocks.station.isin(stations)], settings.radio
        used = blocks.resource_blocks[blocks.start.between(run.warmup - 1e-10, run.end - 1e-10)].sum()
        slots = seconds * radio.subcarrier / 15 * sum(map(mac.pattern.count, "UF")) / len(mac.pattern)
        use["uplink_use"] = Mean(
            min(used / (nr.BLOCKS[radio.subcarrier][radio.bandwidth] * slots * len(stations)), 1)
        )
    return use


def _upload_parts(run):
    if not (mac := run.settings.mac):
        return None
    uploads = run.counted_pieces[run.counted_pieces.remote]
    columns = {"occasion": "occasion_wait", "grant": "grant_wait", "retransmissions": "retransmission_wait"}
    parts = pd.DataFrame({part: uploads[column] for part, column in (columns | {"air": "air_time"}).items()})
    parts = parts.assign(processing=mac.processing * parts.air.notna()).fillna(0)
    parts["others"] = uploads.uplink_delay - parts.sum(axis=1)
    by_program = {name: uploads[uploads.program == name] for name in run.scenario.catalogue.names}
    return [
        {"program": name, "seconds": {part: run.mean(own, parts[part]) for part in parts}}
        for name, own in by_program.items()
        if len(own)
    ]


def _refused(run, tasks):
    """An outage makes tasks fall back too, and a dropped task does not say whether it was turned away."""
    if run.steered:
        return run.share(tasks[tasks.sent], tasks.refused)
    if not run.settings.protocol:
        return None
    sent = tasks[tasks.status != "local"]
    return OPEN if run.scenario.changes or tasks.dropped.any() else run.share(sent, sent.status == "fallback")


def _profit_factors(run, given, station):
    tasks = run.all
    arisen = (
        tasks
        if station is None or (run.settings.network and run.settings.network.reach)
        else tasks[tasks.station == station]
    )
    sent = run.pieces[run.pieces.sent if run.steered else tasks.status != "local"]
    sent = sent[sent.server != "cloud"]
    sent = sent if station is None else sent[sent.server.fillna(sent.station) == station]
    paid, profit = sent[sent.edge], sent.payment.sum() / run.count - given["costs"]["measured"]["mean"]
    factors = {
        "tasks": Mean(len(arisen) / run.count),
        "sent": Mean(len(sent) / len(arisen)) if len(arisen) else None,
        "paid": run.share(sent, sent.edge),
        "payment": run.share(paid, paid.payment),
        "profit": Mean(profit),
    }
    if not run.steered and (tasks.dropped & tasks.server.isna()).any():  # It may have been sent first.
        factors |= {"sent": OPEN, "paid": OPEN}
    return {name: {"measured": value} for name, value in factors.items()}


def _place(run, given, station=None):
    every, counted = (
        one if station is None else one[one.station == station] for one in (run.all, run.counted_pieces)
    )
    statuses = {key: (every.status == key).sum() for key in STATUSES}
    factors = _profit_factors(run, given["profit_factors"], station)
    return _use(run, list(run.scenario.layout.names) if station is None else [station]) | {
        "tasks": statuses | {"generated": len(every)},
        "refused": _refused(run, counted),
        "profit": factors["profit"]["measured"],
        "profit_factors": factors,
        "programs": [_program(run, program, station) for program in given["programs"]],
    }


def _all_local(run):
    """Each task's delay if its device ran them all, one at a time; NaN for one that would be dropped."""
    queued, free, delays = run.settings.devices.queue and not run.rounds, {}, []
    for task in run.all.itertuples():
        device = task.replication, task.device
        start = max(free.get(device, 0), task.arrival) if queued else task.arrival
        delay, limit = start - task.arrival + task.local_time, task.deadline if task.drop else math.inf
        free[device] = max(start, task.arrival + min(delay, limit))
        delays.append(delay if delay <= limit * (1 + 1e-9) else math.nan)
    return pd.Series(delays, run.all.index)[run.arisen.index]


def _overlap(run):
    if run.steered or run.settings.devices.queue or run.summary["process"] in ("rounds", "closed"):
        return None
    tasks, shares = run.all[~run.all.dropped], {}
    for key, remote, length in (("cpu", False, "local_time"), ("transmitter", True, "upload_time")):
        uses = tasks[(tasks.remote == remote) & (tasks[length] > 0)]
        start, device = uses.arrival + uses.overhead, [uses.replication, uses.device]
        free = (start + uses[length]).groupby(device).cummax().groupby(device).shift()
        overlaps = (free > start + 1e-6 * uses[length])[uses.arrival >= run.warmup]
        shares[key] = overlaps.mean() if len(overlaps) else None
    return shares if set(shares.values()) != {None} else None


def _devices(run):
    tasks, arisen, given = run.counted, run.arisen, run.summary["devices"]
    finished, timed, local = tasks[~tasks.dropped], tasks[tasks.deadline.notna()], _all_local(run)
    cost, all_local = run.mean(finished, tasks.delay + tasks.payment), run.mean(arisen[local.notna()], local)
    drops = run.scenario.catalogue.drop.any()
    alternative = {
        "cost_all_local": all_local,
        "dropped_all_local": run.share(arisen, local.isna()) if drops else None,
        "saving": cost and all_local and Mean(all_local.mean - cost.mean),
    }
    if run.summary["process"] == "closed":  # Other tasks would have arisen.
        alternative = dict.fromkeys(alternative, OPEN)
    regrets = (arisen.status != "local") & (arisen.delay + arisen.payment > arisen.local_time * (1 + 1e-9))
    known = given["regret"] and given["regret"]["share_offloaded"] and not run.settings.devices.energy_weight
    return alternative | {
        "delay": run.mean(finished, tasks.delay),
        "p95": run.percentile(finished, 0.95),
        "p99": run.percentile(finished, 0.99),
        "cost": cost,
        "missed_deadlines": run.share(timed, timed.missed),
        "dropped": run.share(tasks, tasks.dropped) if drops or run.steered or tasks.dropped.any() else None,
        "split": run.share(tasks, tasks.status == "split") if run.steered else None,
        "energy": run.mean(tasks, tasks.energy),
        "overlap": _overlap(run),
        "out_of_coverage": np.isinf(arisen.upload_time).mean()
        if run.settings.radio and len(arisen)
        else None,
        "regret": given["regret"] and {"share_offloaded": run.share(arisen, regrets) if known else OPEN},
    }


def _offloaders(run):
    if not run.rounds or run.settings.forwards or run.steered:
        return None
    m, given = run.all.groupby(["unit", "station"]).edge.sum(), run.summary["offloaders"]
    shown = range(given["first"], given["first"] + len(given["measured"]))
    assert set(m) <= set(shown)
    return {"mean": Mean(m.mean()), "std": m.std(ddof=0), "measured": [(m == k).mean() for k in shown]}


def _plain_mean(values):
    return values.mean() if len(values) else None


def _network(run):
    if not (given := run.summary["network"]):
        return None
    served = run.pieces[run.pieces.remote]
    ended = (served.finish >= run.warmup) & (served.finish < run.end)
    timed = served[ended if run.summary["counted"] == "ends" else served.arrival >= run.warmup]
    routes = [(flow["station"], flow["server"]) for flow in given["flows"]]
    assert set(zip(served.station, served.server, strict=True)) <= set(routes)

    def flow(station, server):
        every, counted = (one[(one.station == station) & (one.server == server)] for one in (served, timed))
        totals = {"tasks": len(every) / run.count, "payments": every.payment.sum() / run.count}
        with_download = run.steered and run.settings.downlink
        return totals | {"transfer_time": OPEN if with_download else _plain_mean(counted.transfer_time)}

    far, cloud = served[served.server == "cloud"], run.settings.cloud
    used = run.pieces.cycles[run.pieces.place == "cloud"] if run.steered else far.workload
    limited = cloud and cloud.cores and not run.rounds
    return {
        "forwarded": (served.edge & (served.station != served.server)).sum(),
        "flows": [flow(*route) for route in routes],
        "cloud": cloud
        and {
            "tasks": len(far) / run.count,
            "revenue": far.payment.sum() / run.count,
            "delay": _plain_mean(timed.edge_delay[timed.server == "cloud"]),
            "load": used.sum() / (cloud.cpu * cloud.cores * run.count * run.summary["duration"])
            if limited
            else None,
        },
    }


def _phase(run, given):
    """In a phase that settled, a task sent to a station counts by its end."""

    def within(rows, program):
        by_end = rows.sent & ~(rows.remote & ~rows.edge) & given["settled"]
        time = rows.finish.where(by_end, rows.arrival)
        return rows[
            (time >= given["measured_from"]) & (time < given["end"]) & (rows.program == program["name"])
        ]

    served = run.pieces[run.pieces.edge]
    return {
        "programs": [
            _outcomes(run, one, within(run.all, one), within(served, one)) for one in given["programs"]
        ]
    }


def _run_totals(run):
    def totals(runs):
        cycles = {"cycles": runs.cycles.sum(), "wasted_cycles": runs.cycles[~runs.done].sum()}
        return {"started": len(runs), "done": runs.done.sum()} | cycles

    runs, reasons = run.pieces, run.summary["runs"]["reasons"]
    assert set(runs.reason.dropna()) <= set(reasons)
    kind = runs.place.where(runs.place.isin(["local", "cloud"]), "edge")
    return totals(runs) | {
        "places": {place: totals(runs[kind == place]) for place in ("local", "edge", "cloud")},
        "reasons": {reason: (runs.reason == reason).sum() for reason in reasons},
    }


def recomputed(result, scenario):
    run = Run(result, scenario)
    summary, tasks = run.summary, run.pieces
    takings = tasks.payment.where(tasks.edge, 0)
    by_replication = (
        takings.groupby(tasks.replication).sum().reindex(range(summary["replications"]), fill_value=0)
    )
    return _place(run, summary) | {
        "rounds": len(run.all[["replication", "round"]].drop_duplicates()) if run.rounds else None,
        "runs": _run_totals(run) if run.steered else None,
        "revenue": takings.sum() / run.count,
        # What a controller buys differs between replications.
        "replication_profits": None
        if run.rounds
        else OPEN
        if scenario.settings.controller or scenario.changes
        else list(by_replication - summary["acquisitions"]),
        "devices": _devices(run),
        "upload_parts": _upload_parts(run),
        "offloaders": _offloaders(run),
        "network": _network(run),
        "phases": summary["phases"] and [_phase(run, phase) for phase in summary["phases"]],
        "stations": [_place(run, station, station["name"]) for station in summary["stations"]],
    }
