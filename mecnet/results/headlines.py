"""Writes a run's main finding (its headline) where that is not a verdict on a formula. The headline then
gives the tasks' delay, missed deadlines and energy."""

from mecnet.analysis.measure.estimates import percent
from mecnet.digits import significant
from mecnet.results.shapes import Summary


def what_devices_got(summary: Summary) -> str:
    """Returns sentences that give a run's mean delay, missed deadlines, drops and energy, as far as they are
    known."""
    devices, stations = summary["devices"], summary["station_energy"]
    delay, missed, dropped = devices["delay"], devices["missed_deadlines"], devices["dropped"]
    drops = dropped["mean"] if dropped else 0.0
    who = "A task that finished" if drops else "A task"
    sentences = [
        f"{who} took {significant(delay['mean'])} s from end to end, on average."
        if delay
        else f"No task finished{' after the warm-up' * bool(summary['warmup'])}."
    ]
    if missed:
        sentences.append(
            f"{percent(missed['mean'])} of deadlines were missed."
            if missed["mean"]
            else "No deadline was missed."
        )
    if drops:
        sentences.append(f"{percent(drops)} of tasks were dropped.")
    if (energy := devices["energy"]) and energy["mean"]:
        sentences.append(f"Devices spent {significant(energy['mean'])} J a task.")
    if stations:
        span = (
            "in all" if summary["process"] == "live" else "a round" if summary["rounds"] else "a replication"
        )
        owner = "stations" if len(summary["stations"]) > 1 else "station"
        sentences.append(f"The {owner} spent {significant(stations['mean'])} J {span}.")
    return " ".join(sentences)
