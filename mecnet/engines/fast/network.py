"""The compiled form of the backhaul and of handovers, as in `simpy.backhaul`."""

import math

from mecnet.compiled import called
from mecnet.engines.fast import state as s
from mecnet.engines.fast.servers import join, set_speed, wait
from mecnet.engines.fast.state import Core, JobRow, RouteTables
from mecnet.engines.order import SLIVER, TASKS


@called
def _linked(core: Core, network: RouteTables, route: int) -> tuple[int, int]:
    """Finds the part of the backhaul whose rates can change when a transfer starts or ends on `route`.

    That part is the busy routes that share a link with `route`, directly or through other busy routes, and
    all their links. The links are written at the start of `network.queue` and the routes at its end. Returns
    the number of links and the number of routes.
    """
    routes, links, crossed, queue = network.routes, network.links, network.crossed, network.queue
    reached = rising = done = 0
    for place in range(routes[route].first_link, routes[route].last_link):
        queue[reached], reached = crossed[place], reached + 1
        links[crossed[place]].seen = True
    while done < reached:
        for place in range(links[queue[done]].first_route, links[queue[done]].last_route):
            other = routes[crossed[place]]
            present = core.servers[core.run[0].first_route + crossed[place]].present
            if present and not other.rising:
                other.rising, rising = True, rising + 1
                queue[len(queue) - rising] = crossed[place]
                for number in crossed[other.first_link : other.last_link]:
                    if not links[number].seen:
                        queue[reached], reached, links[number].seen = number, reached + 1, True
                    links[number].crossing += present
        done += 1
    return reached, rising


@called
def share_out(core: Core, network: RouteTables, route: int) -> None:
    routes, links, crossed, queue = network.routes, network.links, network.crossed, network.queue
    reached, listed = _linked(core, network, route)
    for number in queue[:reached]:
        links[number].spare, links[number].seen = links[number].capacity, False
    rising = listed
    while rising:
        level = math.inf
        for number in queue[:reached]:
            if links[number].crossing:
                level = min(level, links[number].spare / links[number].crossing)
        for number in queue[:reached]:
            link = links[number]
            link.full = link.crossing > 0 and link.spare / link.crossing <= level * (1 + SLIVER)
        for place in range(listed):
            other, stopped = routes[queue[len(queue) - 1 - place]], False
            for number in crossed[other.first_link : other.last_link]:
                stopped |= other.rising & links[number].full
            if stopped:
                server = core.run[0].first_route + queue[len(queue) - 1 - place]
                speed, other.rising, rising = level * core.servers[server].present, False, rising - 1
                if speed != core.servers[server].speed:
                    set_speed(core, server, speed)
                for number in crossed[other.first_link : other.last_link]:
                    links[number].spare -= speed
                    links[number].crossing -= core.servers[server].present


@called
def transfer(core: Core, network: RouteTables, job: JobRow) -> bool:
    """Carries a job's input to its place, or its result back. Returns False if the job must wait."""
    run, route, there = core.run[0], network.routes[job.route], job.stage < s.COMPUTE
    if job.stage == (s.FORWARD if there else s.RETURN):
        bits, job.spent = job.input if there else job.output, 0.0
        if job.server != job.station:
            route.carried += bits
        if bits and route.last_link > route.first_link:
            job.stage += 1
            join(core, run.first_route + job.route, job, bits)
            share_out(core, network, job.route)
            return False
    else:
        share_out(core, network, job.route)
    job.transfer_time += job.spent + route.delay
    if there:
        job.way_there = job.transfer_time
    job.stage = s.COMPUTE if there else s.HANDOVER
    if route.delay:
        wait(run, core.nodes, job, run.now + route.delay, TASKS)
    return not route.delay


@called
def hand_over(core: Core, job: JobRow) -> bool:
    """Forwards a result to its device's present cell, and returns False if the job must wait. Only Python
    knows the cell, so the kernel pauses to ask."""
    run = core.run[0]
    if job.stage != s.LOCATED:
        job.stage, run.paused = s.LOCATED, core.nodes[job.node].owner
        return False
    job.stage = s.LOSE if job.spent == math.inf else s.DOWNLOAD
    if 0 < job.spent < math.inf:
        job.transfer_time += job.spent
        wait(run, core.nodes, job, run.now + job.spent, TASKS)
        return False
    return True
