"""The slotted uplink's rules as a plain loop over every slot, and cells to try the engine on.

The loop shares with the engine only the table of block sizes, which py3gpp referees, and the random draws.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np
import pandas as pd

import mecnet
from mecnet.control.world import World
from mecnet.engines.losses import KEYS, chance
from mecnet.model.equipment import Equipment
from mecnet.model.records import STATUS_NAMES, UNITS
from mecnet.opening.stations import make_setup
from mecnet.scenario import nr
from mecnet.workload.arrivals import Traffic
from mecnet.workload.identity import device_draws
from tests.support import write

RADIO = {
    "link": "nr", "bandwidth": "20 MHz", "subcarrier": "30 kHz", "power": 0.2, "noise": "-169 dBm/Hz",
    "path_loss": "macro", "distance": 20, "fading": "none", "shadowing": 0,
}  # fmt: skip
PARTS = ["occasion_wait", "grant_wait", "retransmission_wait", "air_time"]


def cell(mac=None, radio=None, devices=1, program=None, arrivals=None, **tables):
    """Devices at the top scheme that offload everything to a station that takes no time to speak of."""
    return {
        "station": {"cpu": 1e15},
        "programs": [{"name": "job", "workload": 1e3, "input": 800, "price": 0} | (program or {})],
        "devices": {"count": devices, "cpu": 1e3, "queue": False},
        "radio": RADIO | (radio or {}),
        "mac": {"offset": 0, "bler": 0} | (mac or {}),
        "game": {"pricing": "fixed", "policy": "always"},
        "arrivals": arrivals or {"rounds": 1},
        "run": {"replications": 1},
    } | tables


def traced(folder, *uploads):
    """Arrivals of these (time, device, bits). A task of no bits comes first, since a trace starts at 0."""
    rows = (f"{time!r},d{device},{bits!r}" for time, device, bits in ((0.0, 0, 0), *uploads))
    return {"process": "trace", "file": write(folder, "uploads.csv", "time (s),device,input (bit)", *rows)}


@cache
def _plans(stations):
    tables = cell(network={"grid": stations, "spacing": 300}) if stations > 1 else cell()
    return make_setup(mecnet.load(tables))


def setup_of(tables, protocol=None):
    """Every task is offloaded at no price, so one plan serves all cells and none has to be solved."""
    scenario = mecnet.load(tables)
    return replace(_plans(len(scenario.layout.names)), scenario=scenario, protocol=protocol)


def emulate(tables, protocol=None):
    """Returns the first replication's tasks that have bits, with each upload's `end`, and its world."""
    setup = setup_of(tables, protocol)
    world, frames = World(Equipment(setup), Traffic(setup.scenario, 0)), []
    world.journal.keeps_blocks = True
    for records in world.records():
        names = ("round", "station", "device", "status", "snr", "link_offset", "band_time", "upload_energy")
        frames.append(pd.DataFrame({name: getattr(records, name) for name in (*names, *UNITS)}))
    tasks = pd.concat(frames, ignore_index=True)
    tasks = tasks[tasks.input > 0].reset_index(drop=True)
    tasks["status"] = np.array(STATUS_NAMES)[tasks.status]
    tasks["end"] = tasks.arrival + tasks.device_wait + tasks.channel_wait + tasks.upload_time
    return tasks, world


@dataclass(eq=False)
class Data:
    device: int
    ready: float
    unsent: int
    snr: float
    offset: float
    deadline: float
    missing: int = 0
    end: float = math.nan
    slots_on_air: float = 0.0


@dataclass(eq=False)
class Report:
    """`bits` is the backlog behind a block, less what has been granted since."""

    of: list
    bits: int
    heard: float = math.inf


@dataclass(eq=False)
class Device:
    number: int
    queue: list = field(default_factory=list)
    reports: list = field(default_factory=list)
    wants_occasion: bool = False
    asked: float = math.inf
    sent_in: int = -1
    turn: int = 0
    recent: float = 0.0


class SlotLoop:
    """One cell in one round. `play` fills in each upload's `end`, unless its deadline comes first."""

    def __init__(self, scenario, round_):
        self.mac, radio = scenario.settings.mac, scenario.settings.radio
        self.slot, self.blocks = 1e-3 * 15e3 / radio.subcarrier, nr.BLOCKS[radio.subcarrier][radio.bandwidth]
        self.gap, self.table = 10 ** (radio.gap / 10), nr.block_sizes(self.blocks)
        draws = device_draws(scenario, Traffic(scenario, 0).randomness, 0)
        self.keys = {
            purpose: [int(chance(int(key * KEYS), round_) * KEYS) for key in draws(purpose)]
            for purpose in ("block failures", "slot fading")
        }
        self.devices = [Device(number) for number in range(len(scenario.layout.home))]
        self.failed, self.turns = [], 0

    def letter(self, slot):
        return self.mac.pattern[slot % len(self.mac.pattern)]

    def can_answer(self, heard, slot):
        """Rule 2."""
        grant = slot - self.mac.k2
        while self.letter(grant) == "U":
            grant -= 1
        return grant >= heard + 1 + self.mac.lead

    def is_occasion(self, device, slot):
        before = slot - 1
        while self.letter(before) not in "UF":
            before -= 1
        passed = [(s * self.slot + 1e-10 - device.queue[0].offset) // self.mac.period for s in (before, slot)]
        return passed[0] < passed[1]

    def sizes(self, device, slot):
        """Rule 5, on 1, 2 and more resource blocks, over which the device spreads its power."""
        snr, widths = device.queue[0].snr, np.arange(1, self.blocks + 1)
        if self.mac.coherence:
            fade = int((slot * self.slot + 1e-10) / self.mac.coherence)
            snr *= -math.log(chance(self.keys["slot fading"][device.number], fade))
        fits = nr.BITS_PER_ELEMENT[:, None] <= np.log2(1 + snr * self.blocks / widths / self.gap)
        return (self.table[:, 1:] * fits).max(axis=0)

    def backlog(self, device, slot):
        if self.can_answer(device.asked, slot):
            return math.ceil(self.mac.first_grant)
        return max((one.bits for one in device.reports if self.can_answer(one.heard, slot)), default=0)

    def transmit(self, block, slot):
        device, _, shares, report = block
        device.sent_in = slot
        for data, share in shares:
            data.slots_on_air += share * (data.deadline > slot * self.slot)
        if chance(self.keys["block failures"][device.number], slot) < self.mac.bler:
            self.failed.append((slot, block))
            return
        report.heard = slot
        for data, _ in shares:
            data.missing -= 1
            end = (slot + 1) * self.slot + self.mac.processing
            if not (data.missing or data.unsent) and end <= data.deadline:  # Rule 6.
                data.end = end

    def send(self, device, need, free, slot):
        """Returns the resource blocks that a new block has taken."""
        sizes = self.sizes(device, slot)
        if device.sent_in == slot or not free or not sizes[0]:
            return 0
        width = 1 + int(np.argmax(sizes >= min(need, sizes[:free].max())))
        size = room = int(sizes[width - 1])
        if size >= min(need, sizes.max()):
            device.turn = self.turns = self.turns + 1
        device.recent += size
        device.wants_occasion, device.asked, carried = False, math.inf, []
        while room and device.queue:
            data = device.queue[0]
            carried.append((data, bits := min(room, data.unsent)))
            data.unsent, data.missing, room = data.unsent - bits, data.missing + 1, room - bits
            device.queue = device.queue[not data.unsent :]
        for report in device.reports:
            report.bits = max(report.bits - size, 0)
        report = Report(list(device.queue), sum(data.unsent for data in device.queue))  # Rule 3.
        device.reports = [one for one in (*device.reports, report) if one.bits]
        self.transmit((device, width, [(data, bits / (size - room)) for data, bits in carried], report), slot)
        return width

    def rank(self, device, slot):
        best = max(int(self.sizes(device, slot).max()), 1)
        fair = (
            round(1e7 * (math.log(device.recent / best) + slot * self.slot / 0.1)) if device.recent else -1e99
        )
        first = {"proportional-fair": fair, "round-robin": 0, "max-rate": -best}[self.mac.scheduler]
        return first, device.turn, device.number

    def uplink_slot(self, slot):
        """Rule 4."""
        free, mac = self.blocks, self.mac
        for entry in list(self.failed):
            when, block = entry
            if self.can_answer(when, slot) and block[1] <= free and block[0].sent_in != slot:
                self.failed = [other for other in self.failed if other is not entry]
                free -= block[1]
                self.transmit(block, slot)
        due = [device for device in self.devices if device.wants_occasion and self.is_occasion(device, slot)]
        for device in sorted(due, key=lambda device: device.queue[0].ready):
            if mac.access == "configured":
                free -= self.send(device, math.ceil(mac.first_grant), free, slot)
            else:
                device.wants_occasion, device.asked = False, slot
        known = [device for device in self.devices if self.backlog(device, slot)]
        for device in sorted(known, key=lambda device: self.rank(device, slot)):
            free -= self.send(device, self.backlog(device, slot), free, slot)

    def change_buffer(self, data, leaves):
        device = self.devices[data.device]
        if not leaves:
            device.queue.append(data)
        elif data.unsent:
            device.queue.remove(data)
            for report in device.reports:
                report.bits -= data.unsent * (data in report.of)
        if not device.queue:
            device.wants_occasion, device.asked = False, math.inf
        elif device.asked == math.inf and not any(report.bits for report in device.reports):  # Rule 1.
            device.wants_occasion = True

    def play(self, uploads):
        changes = [(data.ready, False, data) for data in uploads]
        changes += [(data.deadline, True, data) for data in uploads if data.deadline < math.inf]
        changes, slot = sorted(changes, key=lambda change: change[0])[::-1], 0
        while changes or self.failed or any(device.queue for device in self.devices):
            while changes and changes[-1][0] <= slot * self.slot + 1e-10:
                _, leaves, data = changes.pop()
                self.change_buffer(data, leaves)
            if self.letter(slot) in "UF":
                self.uplink_slot(slot)
            for device in self.devices:
                device.recent *= math.exp(-self.slot / 0.1)
            slot += 1


def by_the_rules(scenario, tasks):
    """Returns each task's end of upload and slots on air, from its drawn columns alone."""
    catalogue, uploads = scenario.catalogue, {}
    patience = catalogue.deadline[0] if catalogue.drop[0] else math.inf
    for (round_, _), some in tasks.groupby(["round", "station"]):
        mine = {
            t.Index: Data(t.device, t.arrival, math.ceil(t.input), t.snr, t.link_offset, t.arrival + patience)
            for t in some.itertuples()
        }
        SlotLoop(scenario, round_).play(list(mine.values()))
        uploads |= mine
    return pd.DataFrame([vars(uploads[row]) for row in tasks.index], index=tasks.index)
