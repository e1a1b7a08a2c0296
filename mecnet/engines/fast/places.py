"""What happens at a station or in the cloud, apart from computing: sightings, admission and release."""

from mecnet.compiled import inlined
from mecnet.engines.fast.state import IDLE, Job, Places, Run


@inlined
def sight(run: Run, places: Places, station: int, job: Job, request: bool) -> None:
    site = places.sites[station]
    if site.observed and site.up:
        note = places.sightings[run.sightings]
        note.time, note.station, note.program, note.event = run.now, station, job.program, request
        note.probability = job.probability if request else 1.0
        run.sightings += 1


@inlined
def admit(places: Places, job: Job) -> None:
    site = places.sites[job.server]
    site.admissions = site.admissions + 1 if site.load else 1
    site.load += 1
    places.holdings[job.server, job.program].running += 1
    job.admitted, job.outages = True, site.outages + places.sites[job.station].outages


@inlined
def release(run: Run, places: Places, job: Job) -> None:
    holding = places.holdings[job.server, job.program]
    job.admitted = False
    places.sites[job.server].load -= 1
    holding.running -= 1
    if holding.leaving and not holding.running:
        run.reason, run.subject = IDLE, job.server
