"""What happens at a station or in the cloud, apart from computing: it records requests and misses, admits
tasks, and takes them off its load."""

from mecnet.compiled import called, inlined
from mecnet.engines.fast.state import IDLE, JobRow, KernelState, Places
from mecnet.engines.losses import last_due

_last_due = inlined(last_due)


@inlined
def sight(run: KernelState, places: Places, station: int, job: JobRow, request: bool) -> None:
    site = places.sites[station]
    if site.observed and site.up:
        note = places.sightings[run.sightings]
        note.time, note.station, note.program, note.event = run.now, station, job.program, request
        note.probability = job.probability if request else 1.0
        run.sightings += 1


@called
def _report_load(run: KernelState, places: Places, station: int, finished: bool) -> None:
    """Notes a change in a station's load for its announcements, as `simpy.loads.LoadReports.note` does."""
    site, sent = places.sites[station], run.now
    last = places.reports[site.reported]
    if run.period:
        number = _last_due(run.now, run.period, 0.0)
        sent = (number if finished and number * run.period == run.now else number + 1) * run.period
        if sent <= last.sent:
            last.load = site.load
            return
    report = places.reports[run.reports]
    report.station, report.number, report.previous = station, last.number + 1, site.reported
    report.sent, report.load = sent, site.load
    site.reported, run.reports = run.reports, run.reports + 1


@inlined
def admit(run: KernelState, places: Places, job: JobRow) -> None:
    site = places.sites[job.server]
    site.admissions = site.admissions + 1 if site.load else 1
    site.load += 1
    places.holdings[job.server, job.program].running += 1
    job.admitted, job.outages = True, site.outages + places.sites[job.station].outages
    if run.announces_loads and job.server < run.stations:
        _report_load(run, places, job.server, False)


@inlined
def release(run: KernelState, places: Places, job: JobRow, finished: bool) -> None:
    holding = places.holdings[job.server, job.program]
    job.admitted = False
    places.sites[job.server].load -= 1
    holding.running -= 1
    if run.announces_loads and job.server < run.stations:
        _report_load(run, places, job.server, finished)
    if holding.leaving and not holding.running:
        run.reason, run.subject = IDLE, job.server
