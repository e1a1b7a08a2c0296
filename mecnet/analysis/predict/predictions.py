"""Predicts a run's delays and loads from the traffic expected at each place, and labels each as exact, a
bound or an approximation."""

from bisect import bisect_right
from dataclasses import replace

import numpy as np

from mecnet.analysis.measure import resources as r
from mecnet.analysis.measure.estimates import sample_of
from mecnet.analysis.measure.measurements import Measurements
from mecnet.analysis.predict.devices import device_wait
from mecnet.analysis.predict.flows import (
    NEGLIGIBLE_SHARE,
    Forecast,
    forecast,
    piloted,
    why_no_formula,
    with_workloads,
)
from mecnet.analysis.predict.labels import Doubts, under_own_code
from mecnet.analysis.predict.links import LinkForecast
from mecnet.analysis.predict.predicted import Predictions
from mecnet.arrays import Floats
from mecnet.game.demand import demand_of
from mecnet.game.numeric import ratio
from mecnet.game.theory.claims import Label, weakest
from mecnet.game.theory.formulas import FORMULAS
from mecnet.progress import tracked
from mecnet.scenario.distributions import can_be_zero


def _measured_shares(measured: Measurements, start: float | None) -> Floats:
    """By station and program, the share of tasks that was offloaded between `start` and the next event, or
    without a `start` in the whole run."""
    tally, phases = measured.tally, measured.tally.phases
    in_phase = (
        phases.arrived(bisect_right(phases.starts, start) - 1) if phases and start is not None else None
    )

    def share(group: int) -> float:
        sample = sample_of(in_phase(group, "offload_probability")) if in_phase else None
        sample = sample or tally.sample(group, "offload_probability")
        return sample.mean if sample else 0.0

    programs = range(tally.programs)
    return np.array(
        [[share(tally.program(j, station)) for j in programs] for station in range(tally.stations)]
    )


def flows_of(measured: Measurements, start: float | None = None, since: float = 0.0) -> Forecast:
    """Returns the share of each station's tasks that goes to each place: by formula if the policy has one,
    and otherwise from the measured offloading. Tasks count from the time `since`."""
    seen = _measured_shares(measured, start) if why_no_formula(measured.setup, start) else None
    flows, runs = forecast(measured.setup, start, seen, since), measured.tally.runs
    if runs and measured.setup.model.arrivals.open and not flows.missing:
        return with_workloads(flows, runs.workloads)
    return flows


def _end_to_end(flows: Forecast, believed: Floats, backhaul: LinkForecast | None) -> Floats:
    """Returns the mean end-to-end delay by station and program: the local time, less what offloading saves,
    plus the time on the radio, on the backhaul and at the server.

    The edge delay is the `believed` one where devices follow the opening plan, and otherwise that of the best
    formula.
    """
    model, catalogue, stations = flows.setup.model, flows.setup.scenario.catalogue, len(flows.cells)
    planned = model.policy.follows_plan and not flows.regimes[0].start
    at_stations = believed if planned else [theory.best_delay() for theory in flows.servers[:stations]]
    usual = ratio(flows.by_server(flows.sent * flows.workload), flows.by_server(flows.sent), 0.0)
    away = np.vstack([at_stations, flows.cloud_delays])[flows.server]
    away *= ratio(flows.workload, usual[flows.server], 1.0)
    away += np.array([cell.air.excess for cell in flows.cells])[flows.origin]
    away += backhaul.seconds if backhaul else 0.0
    if backhaul:  # The saving is not known by route, so nor is what refusals take from it.
        away[flows.refused > NEGLIGIBLE_SHARE] = np.nan
    kept = np.ones(stations) if backhaul else 1 - flows.refused
    gained = flows.saving - flows.by_origin(np.where(flows.share > 0, flows.share * away, 0.0))
    sends = flows.by_origin(flows.share) > 0
    delays: Floats = np.array([cell.market.local_time for cell in flows.cells])
    delays -= np.where(sends, kept[:, None] * gained, 0.0)
    if not model.policy.follows_plan:  # A task of no work has θ = 0, which hides its transfers.
        slow = [[not cell.instant] for cell in flows.cells]
        delays[sends & slow & [can_be_zero(cycles) for cycles in catalogue.workloads]] = np.nan
    delays[catalogue.drop | (sends & bool(model.energy_weight))] = np.nan
    return delays


def _labels_at_stations(flows: Forecast, doubts: Doubts) -> dict[str, Label]:
    model = flows.setup.model
    staffed = [station for station, cell in enumerate(flows.cells) if cell.market.devices]
    busy = np.flatnonzero(flows.by_server(flows.share)[:-1].any(axis=1)).tolist() or staffed or [0]
    conditions = dict.fromkeys((*FORMULAS, "refused"), doubts.at_servers())
    if model.channels and not model.forwards:
        conditions["transient"] = doubts.at_servers(apart=[model.channels])
    labels = {
        name: weakest([flows.servers[station].label(name, conditions[name][station]) for station in busy])
        for name in FORMULAS
    }
    if model.admission:
        labels["refused"] = weakest([flows.servers[s].refusal_label(conditions["refused"][s]) for s in busy])
    return labels


def _under_protocol(measured: Measurements, predictions: Predictions) -> Predictions:
    """Removes the predictions that a user's protocol makes invalid, such as the edge delays if it has its own
    rule for sharing the CPU."""
    protocol, runs = measured.setup.model.protocol, measured.tally.runs
    if runs and not runs.whole:
        return predictions.withheld(
            "the formulas are for tasks that each run whole at one place, and the protocol's did not"
        )
    if runs and not measured.setup.model.arrivals.open:
        markets = {cell.market for cell in predictions.flows.cells}
        if any(demand_of(market.priors).dependent.any() for market in markets):
            return predictions.withheld("the formulas would have to know which workloads the protocol sends")
    if runs:
        reason = "a user's protocol decides which tasks are sent, and when"
        predictions = predictions.without(("device_wait", "uplink_delay", "refused"), reason)
        loads = {
            kind: load if kind == r.STATION else load * np.nan for kind, load in predictions.loads.items()
        }
        predictions = replace(predictions, loads=loads, offload=predictions.flows.share)
    if protocol and protocol.share_cpu:
        predictions = predictions.without((*predictions.delays, "refused"), "a user's rule shares the CPU")
    if protocol and protocol.share_uplink:
        predictions = predictions.without(("uplink_delay",), "a user's rule shares the uplink")
    return predictions


def predict_run(measured: Measurements, start: float | None = None) -> Predictions:
    """Predicts the whole run from its opening settings, or the phase between `start` and the next event. The
    phase is taken to be in a steady state, except for the backlogs that busy devices carry into it.

    Like the measured ones, the shares and means leave out the warm-up.
    """
    model, warmup = measured.setup.model, measured.setup.scenario.warmup
    flows = whole = flows_of(measured, start)
    if model.device_queues and (start or 0.0) < warmup:
        flows = flows_of(measured, start, warmup)
    doubts, cells = Doubts(measured, flows, phase=start is not None), flows.cells
    stations, backhaul = flows.servers[: len(cells)], None
    workload = np.array([theory.workload for theory in stations])
    delays = {"believed": workload * [regime.plan.delta for regime in flows.regimes]}
    by_formula = [
        [theory.delay(name) for name in FORMULAS] for theory in tracked(stations, "Predicting delays")
    ]
    delays |= dict(zip(FORMULAS, map(np.array, zip(*by_formula, strict=True)), strict=True))
    loads = {
        r.STATION: np.array([theory.load for theory in stations]),
        r.UPLINK: np.array([cell.air.load for cell in cells]),
    }
    if model.forwards and not flows.missing:
        backhaul = LinkForecast(flows)
        loads[r.LINK], loads[r.IN_CLOUD] = backhaul.load, np.array([flows.servers[-1].load])
    labels, stages = _labels_at_stations(flows, doubts), dict[str, Floats]()
    end_to_end, sent = _end_to_end(flows, delays["believed"], backhaul), flows.by_origin(flows.sent)
    if not start and (pilots := piloted(measured.setup)):
        # δ was measured on the tasks that were really served, whose workloads theory may not know.
        served = np.array([pilot.workload for pilot in pilots])
        delays["believed"] = np.where(np.isnan(served), workload, served) * [
            regime.plan.delta for regime in flows.regimes
        ]
    staffed = [cell for cell in cells if cell.market.devices] or cells
    if model.uplink:
        radio = [model.shared_uplink, model.slots, model.interference, model.channels]
        reason = doubts.dependence(radio, instant=False)
        links = measured.tally.links
        snr = links.quantiles(np.array([1e-3])).get("snr", np.zeros(1)).item() if links else 0.0
        sending = [cell for cell in cells if cell.theory.offload.any()] or staffed
        stages["uplink_delay"] = np.array([cell.air.uplink for cell in cells])
        labels["uplink_delay"] = weakest([cell.uplink_label(reason, snr) for cell in dict.fromkeys(sending)])
    if model.device_queues:
        waits = [device_wait(flows, doubts, station) for station in range(len(cells))]
        stages["device_wait"] = np.array([each.wait + 0 * workload[0] for each in waits])
        labels["device_wait"] = weakest([each.label for each in waits])
        loads[r.DEVICE_CPU] = np.array([each.load for each in waits])
        end_to_end += stages["device_wait"]
    # A refusal counts against the station that the task comes from, wherever it was turned away.
    blocking = 1 - ratio(flows.by_origin(flows.admitted).sum(axis=1), sent.sum(axis=1), 1.0)
    at_stations = (flows.server < len(cells)) * (1 - flows.refused)
    predictions = Predictions(
        flows=whole,
        counted=flows,
        sent=sent,
        offload=flows.by_origin(flows.share * at_stations[:, None]),
        served=flows.by_server(flows.admitted)[:-1],
        workload=workload,
        delays=delays,
        stages=stages,
        end_to_end=end_to_end,
        blocking=blocking if model.admission else blocking * np.nan,
        loads=loads,
        labels=under_own_code(model, labels),
        dependence=doubts.dependence(),
    )
    return predictions.withheld(flows.missing) if flows.missing else _under_protocol(measured, predictions)
