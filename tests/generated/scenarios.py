"""Valid scenarios over every key, each fixed by its seed.

Some have few features, so that formulas stay exact, and some have many. In some all numbers are round, so
that ties abound. Every scenario is valid as it is drawn: none is thrown away.
"""

import math
import random

from tests.generated.draft import Draft

PROGRAMS = ("thumbnail", "transcode", "classify")
STATIONS = ("harbour", "market", "stadium")
PLACES = ((0, 0), (410, 30), (150, 520))
PHONES = tuple(f"phone-{letter}" for letter in "abcdefghi")
NOT_SET = {
    "run.engine": "the checks choose the engine",
    "files.dates": "it only says how to read a file, and tests/files covers it",
    "files.sheet": "it only says how to read a file, and tests/files covers it",
}


def draw(seed, tasks=40_000):
    """The scenario of this seed, long enough for about so many tasks. Its length changes no other choice."""
    return _Drawing(seed, tasks).draft.copy()


class _Drawing:
    def __init__(self, seed, tasks):
        self.seed = seed
        self.rng, self.draft = random.Random(seed), Draft({"seed": seed})
        self.tables, pick = self.draft.tables, self.pick
        self.richness, self.round = pick(0.4, 0.4, 1, 2), pick(False, False, True)
        self.process = pick(
            "rounds", "rounds", "poisson", "poisson", "poisson", "closed", "periodic", "trace"
        )
        self.stream, self.forwards = self.process != "rounds", self.maybe(0.25)
        self.stations = pick(2, 3) if self.maybe(0.3) or (self.forwards and pick(True, True, False)) else 1
        self.link = pick(None, None, None, "rate", "budget", "budget", "trace" if self.maybe(0.4) else None)
        self.count, self.listed, self.tasks = pick(1, 2, 4, 6, 9), False, tasks
        self.own_counts, self.traced = False, {}
        for step in (
            *(self.station, self.programs, self.devices, self.radio, self.downlink, self.network, self.cloud),
            *(self.game, self.controller, self.arrivals, self.mobility, self.protocol, self.events, self.run),
            *(self.whole_rows, self.processor),
        ):
            step()

    def pick(self, *choices):
        return self.rng.choice(choices)

    def maybe(self, chance):
        return self.rng.random() < min(chance * self.richness, 0.7)

    def sometimes(self, chance, value):
        return value if self.maybe(chance) else None

    def about(self, *values):
        return self.pick(*values) * (1 if self.round else round(self.rng.uniform(0.8, 1.25), 4))

    def file(self, name, content):
        self.draft.files[name] = content
        return name

    def spread(self, mean, chance=0.5, *, from_zero=True):
        """A constant, or by this chance a distribution. A speed's should not reach down to zero."""
        mean = self.about(mean)
        if self.rng.random() >= chance:
            return mean
        match self.pick(
            "uniform", "normal", "lognormal", "choice", "samples", *["exponential"] * 2 * from_zero
        ):
            case "uniform":
                return {"dist": "uniform", "low": mean / 2, "high": 1.5 * mean}
            case "normal":
                return {"dist": "normal", "mean": mean, "std": mean * self.pick(0.1, 0.1 + 0.5 * from_zero)}
            case "lognormal":
                return {"dist": "lognormal", "mean": mean, "std": mean * self.pick(0.3, 0.5 + from_zero)}
            case "choice":
                return {"dist": "choice", "values": [mean / 2, 2 * mean], "weights": self.pick(None, [2, 1])}
            case "samples":
                rows = [{"value": self.about(share) * mean} for share in (0.25, 0.5, 0.5, 1, 1, 3)]
                name = self.file(f"samples-{len(self.draft.files)}.csv", rows)
                return {"dist": "samples", "file": name, "column": "value"}
        return {"dist": "exponential", "mean": mean}

    def bitrate(self):
        rate = self.spread(8e6, from_zero=False)
        return rate | {"unit": "bit/s"} if isinstance(rate, dict) and "file" in rate else rate

    def station(self):
        rules = ("fcfs", "priority", "edf", "srpt", *["static"] * (not self.stream))
        cores = self.pick(1, 1, 1, 2, 3)
        self.tables["station"] = {
            "cpu": self.about(2e9, 4e9, 8e9 if cores == 1 else 2e9),
            "cores": cores,
            "sharing": self.pick("processor", self.pick(*rules)),
            "preinstalled": not self.maybe(0.15),
        }

    def processor(self):
        """Turns some stations' cores into a curve that can do about as much, and adds a limit and powers.

        It has draws of its own, and leaves a quarter of the seeds as they are.
        """
        station, pick = self.tables["station"], random.Random(f"processor {self.seed}").choice
        cores, shared = station["cores"], station["sharing"] == "processor"
        if self.seed % 4 == 2:
            return
        if shared and cores > 1:
            curves = [
                [1, 1.5, cores],
                [1, cores + 1, cores],
                [2, cores],
                [0.5, 1, cores],
                {"contention": 1 / cores},
            ]
            station |= {"cores": 1, "speedup": pick(curves)}
        if shared or station["sharing"] == "fcfs":
            station["concurrency"] = pick([None, None, None, None, None, cores, 4])
        if pick([True, False]):
            station |= {"idle_power": pick([0, 20]), "busy_power": 100}

    def programs(self):
        names, weighted, sized = (
            PROGRAMS[: self.pick(1, 2, 3, 3)],
            self.pick(True, True, False),
            self.maybe(0.4),
        )
        unit = " Mbit" if sized else ""
        self.tables["programs"] = programs = []
        for name in names:
            program = {
                "name": name,
                "popularity": self.about(1, 2, 4) if weighted else None,
                "size": f"{self.pick(1, 1, 2)}{unit}",
                "cost": self.sometimes(0.4, self.about(0.05, 2 if self.stream else 0.2)),
                "install_time": self.sometimes(0.3, self.about(1, 4)),
                "priority": self.pick(0, 1, 2) if self.draft["station.sharing"] == "priority" else None,
            }
            if self.maybe(0.3) or (self.draft["station.sharing"] == "edf" and self.pick(True, True, False)):
                program |= {"deadline": self.about(1, 2, 6), "drop": self.maybe(0.35)}
            dense = self.maybe(0.12)
            if self.link or dense or (self.forwards and self.pick(True, False)):
                program["input"] = self.spread(1e6)
            if dense:
                program["density"] = self.spread(1000, 0.3)
            else:
                program["workload"] = self.spread(self.pick(5e8, 1e9, 2e9))
            programs.append(program)
        if len(names) > 1 and self.maybe(0.4):
            self.tables["station"]["storage"] = f"{self.pick(2, 2, 3)}{unit}"

    def whole_rows(self):
        """A constant input may become a second column in the file of its program's workloads or densities."""
        for program in self.tables["programs"]:
            first, bits = program.get("workload") or program.get("density"), program.get("input")
            sampled = isinstance(first, dict) and "file" in first
            if sampled and isinstance(bits, int | float) and self.pick(False, True):
                rows = self.draft.files[first["file"]]
                for row, share in zip(rows, self.rng.sample((0.25, 0.5, 0.5, 1, 1, 3), 6), strict=True):
                    row["bits"] = share * bits
                program["input"] = first | {"column": "bits"}

    def devices(self):
        self.tables["devices"] = devices = {
            "count": self.count,
            "cpu": self.spread(5e8, 0.2 * self.richness, from_zero=False),
            "queue": False if self.maybe(0.2) else None,
            "kappa": self.sometimes(0.3, self.about(1e-27)),
        }
        if not self.link:
            # A θ of at least 1/cpu means that uploads take no time.
            wide = {"dist": "uniform", "low": self.pick(0, -1e-9), "high": self.about(2e-9, 4e-9)}
            instant = {"dist": "uniform", "low": 3e-9, "high": self.about(5e-9)}
            devices["theta"] = self.pick(wide, instant, self.about(2e-9, 4e-9), self.spread(2e-9, 1))
            devices["power"] = self.about(0.1) if devices["kappa"] else None
        if devices["kappa"] and self.pick(True, False):
            devices["energy_weight"] = self.about(0.5, 2)

    def radio(self):
        if not self.link:
            return
        self.tables["radio"] = radio = {"channels": self.sometimes(0.15, self.pick(1, 2, 4))}
        radio["power"] = self.spread(0.2, 0.1 * self.richness, from_zero=False)
        if self.link == "trace":
            rows = [{"time": time, "rate": self.about(rate)} for time, rate in enumerate((4e6, 0, 8e6, 2e6))]
            radio |= {
                "trace": {"file": self.file("link.csv", rows), "unit": "bit/s"},
                "offset": self.pick(None, "random", 0.5),
            }
        elif self.link == "rate":
            outages = {"dist": "choice", "values": [0, 4e6, 8e6]}
            radio["rate"] = self.sometimes(0.1, outages) or self.bitrate()
            radio["sharing"] = self.pick("dedicated", "time")
        else:
            self.budget(radio)

    def budget(self, radio):
        radio |= {
            "bandwidth": self.about(1e6),
            "noise": self.pick(4e-15, "-174 dBm/Hz"),
            "sharing": self.pick("dedicated", "dedicated", "time", "frequency"),
            "fading": self.pick("none", "none", "rayleigh"),
            "shadowing": self.sometimes(0.2, self.about(4)),
        }
        radio |= self.pick({"radius": self.about(400)}, {"distance": self.spread(300, 0.2, from_zero=False)})
        standard = self.pick("uma-los", "uma-nlos", "umi-los", "umi-nlos")
        heights = self.pick({}, {"station_height": self.about(20), "device_height": self.about(2)})
        radio |= self.pick(
            {"path_loss": self.pick(None, "macro", "small-cell")},
            {"path_loss": "log-distance", "exponent": self.about(3), "reference_loss": self.about(30)},
            {"path_loss": standard, "carrier": self.about(2e9)} | heights,
        )
        if self.maybe(0.2):
            radio |= {"link": "nr", "bandwidth": 1e7, "noise": "-174 dBm/Hz"}
            radio |= self.pick(
                {}, {"subcarrier": 15e3, "gap": self.about(2), "uplink_share": self.about(0.25)}
            )
        if radio["sharing"] != "dedicated" and self.stations > 1 and self.maybe(0.3):
            radio["interference"], self.tasks = True, min(self.tasks, 800)
        self.access(radio)

    def access(self, radio):
        """Gives some NR links an access delay of their own, and makes a fifth of the budgets slotted.

        It has draws of its own, so that it moves no other seed's.
        """
        pick = random.Random(f"access {self.seed}").choice
        if self.seed % 10 not in (1, 2) or radio.get("interference"):
            radio["access_delay"] = pick([None, 0, 0.125]) if radio.get("link") else None
            return
        radio |= {"link": "nr", "bandwidth": pick([1e7, 2e7]), "noise": "-174 dBm/Hz"}
        radio |= {"sharing": None, "uplink_share": None}
        self.tables["mac"], self.tasks = (
            {
                "pattern": pick([None, "DDDSU", "F", "DSUU"]),
                "access": pick([None, "configured"]),
                "period": pick([None, 0.005, 0.0625]),
                "offset": pick([None, 0, 0.002]),
                "first_grant": pick([None, 20_000]),
                "lead": pick([None, 1]),
                "k2": pick([None, 0, 2]),
                "bler": pick([None, 0, 0.2]),
                "scheduler": pick([None, "round-robin", "max-rate"]),
                "coherence": pick([None, 0.0005, 0.02]) if radio["fading"] == "rayleigh" else None,
                "processing": pick([None, 0.002]),
            },
            min(self.tasks, 6000),
        )

    def downlink(self):
        if self.maybe(0.2):
            budget = {"bandwidth": self.about(2e6), "power": self.about(1), "noise": 8e-15}
            rate = {"rate": self.bitrate()}
            if self.seed % 8 == 0:
                rate = {"rate": {"dist": "choice", "values": [0, 4e6, 8e6]}}
            self.tables["downlink"] = self.pick(rate, budget if self.link == "budget" else rate) | {
                "sharing": self.pick("dedicated", "dedicated", "time", "frequency")
            }
        if self.draft["downlink"] or (self.forwards and self.pick(True, False)):
            for program in self.tables["programs"]:
                program["output"] = self.spread(5e5, 0.3)

    def network(self):
        if self.stations == 1:
            return
        self.tables["network"] = network = {"link_rate": self.sometimes(0.6, self.about(8e6, 4e7))}
        network["reach"] = self.pick(1, 2, self.pick(0, 1)) * self.forwards
        kind, own = self.pick("grid", "stations", "graph"), self.pick(None, "cpu", "cores", "devices")
        if kind == "grid":
            network |= {"grid": self.stations, "spacing": self.about(400)}
            return
        values = {
            "cpu": [self.about(cpu) for cpu in (2e9, 4e9, 6e9)],
            "cores": [1, 2, 1],
            "devices": [5, 2, 0],
        }
        rows = [
            {"name": STATIONS[n], "x": PLACES[n][0], "y": PLACES[n][1]}
            | ({own: values[own][n]} if own else {})
            for n in range(self.stations)
        ]
        if kind == "stations":
            network["stations"] = self.file("stations.csv", rows)
        else:
            links = [
                {"source": n, "target": n + 1, "rate": self.about(1e7, 4e7), "delay": self.about(0.01, 0.125)}
                for n in range(self.stations - 1)
            ]
            graph = {"nodes": [row | {"id": n} for n, row in enumerate(rows)], "links": links}
            network |= {"graph": self.file("graph.json", graph), "provider": self.pick(*STATIONS[:2])}
        self.own_counts = own == "devices"
        if kind == "stations" and self.maybe(0.4):
            network["area"] = {"x": [-1000, 1000], "y": [-1000, 1000]}
            self.tables["files"] = {"encoding": "utf-8", "decimal": ".", "coordinates": "metres"}
            self.tables["files"]["incomplete"] = self.pick("refuse", "skip")
        if not self.own_counts and self.maybe(0.3):
            self.list_devices(network)

    def list_devices(self, network):
        own = self.pick(None, "cpu", "rate" if self.process == "poisson" else "cpu")
        rows = [
            {"who": name, "x": self.rng.randint(-100, 500), "y": self.rng.randint(-100, 500)}
            | ({own: self.about(2.5e8, 5e8) if own == "cpu" else self.about(0.125, 0.5)} if own else {})
            for name in PHONES
        ]
        network |= {"devices": self.file("devices.csv", rows), "columns": {"device": "who"}}
        self.placed_by_file()

    def placed_by_file(self):
        self.listed, self.tables["devices"]["count"] = True, None
        if self.link == "budget":
            self.tables["radio"] |= {"radius": None, "distance": None}

    def cloud(self):
        if self.forwards and (not self.draft["network.reach"] or self.pick(True, False)):
            self.tables["cloud"] = {
                "cpu": self.about(2e9, 4e9),
                "cores": self.pick(None, None, 2),
                "latency": self.about(0, 0.25),
                "rate": self.pick(None, self.about(8e6)),
                "price": self.about(5e-10, 1e-9),
            }

    def game(self):
        draft, pick, alone = self.draft, self.pick, not self.forwards
        cores = draft["station.cores"] == 1 and "cores" not in str(draft.files)
        beliefs = [None, None, "expected-m", "queueing"]
        if self.maybe(0.25 if alone else 0.05):
            beliefs = ["measured", *["transient"] * (alone and draft["station.sharing"] == "processor")]
        policies = ["always", "always", "never", "random", "least-loaded", *["cloud"] * bool(draft["cloud"])]
        policies += ["learning" if self.stream else "informed"] * 2 * alone
        # Each of these multiplies the cost of a search for prices, so together they get one less often.
        costly = [draft[f"{link}.sharing"] in ("time", "frequency") for link in ("radio", "downlink")]
        costly += [
            draft["mac"] is not None,
            self.forwards,
            draft["station.sharing"] != "processor",
            2 * ("measured" in beliefs),
        ]
        self.costly = sum(costly)
        given = ["fixed", "fixed", "none"] * 4 ** max(sum(costly) - 1, 0)
        self.tables["game"] = game = {
            "pricing": pick("differentiated", "differentiated", "uniform", *given),
            "belief": pick(*beliefs),
            "policy": pick("threshold", "threshold", pick(*policies)),
        }
        plain = not (self.stream or self.link or draft["downlink"] or draft["devices.energy_weight"])
        if plain and alone and cores and self.maybe(0.4):
            game |= {"pricing": "uniform-paper", "belief": None}
        if game["policy"] == "learning":
            game["learning_rate"] = pick(None, self.about(0.25))
        if game["pricing"] == "fixed":
            for program in self.tables["programs"][: 1 if draft["station.storage"] else pick(2, 3)]:
                program["price"] = self.about(0, 2.5e-10, 5e-10, 1e-9)
        if game["pricing"] not in ("differentiated", "uniform"):
            return
        if self.maybe(0.2):
            solvers = ["gibbs", "popular", "random"]
            game |= pick({"solver": pick(*solvers)}, {"solver": "certified", "gap": 1e-4, "budget": 10_000})
        theta = draft["devices.theta"]
        named = plain and alone and cores and isinstance(theta, dict) and theta["dist"] == "uniform"
        if named and game["belief"] in (None, "expected-m") and self.maybe(0.5):
            game |= {"pricing": "differentiated", "solver": "enumeration", "gap": None, "budget": None}
        if draft["network.reach"] and self.process != "closed" and self.maybe(0.3):
            game |= {"stations": "competing", "budget": 1}

    def controller(self):
        pricing = self.draft["game.pricing"]
        if not self.stream or pricing == "fixed" or not self.maybe(0.35):
            return
        kind = self.pick("lru", "lfu", "greedy-dual", "none", *["adaptive"] * 3 * (pricing != "none"))
        # An adaptive controller searches for prices at every review of every replication.
        kind = "lfu" if kind == "adaptive" and self.costly > 1 else kind
        on_miss = kind == "greedy-dual" or (kind in ("lru", "lfu") and self.pick(True, False))
        if on_miss and self.draft["game.stations"] == "competing":
            return
        self.tables["controller"] = {"kind": kind, "on_miss": on_miss}
        if kind != "none":
            self.tables["controller"]["start_empty"] = self.seed % 4 == 0 or None
        self.tasks = min(self.tasks, 4000 if on_miss else 15_000)

    def arrivals(self):
        """A station is offered a load of 0.25 to 1.25 if every task is sent to it."""
        devices = len(PHONES) if self.listed else self.count * self.stations
        capacity = self.draft["station.cpu"] * self.draft["station.cores"] * self.stations / 1e9
        gap = 2.0 ** round(math.log2(devices / capacity / self.pick(0.25, 0.5, 0.5, 0.7, 1.25)))
        self.tables["arrivals"] = arrivals = {"process": self.process}
        # These draw each task as it arises, which is slow.
        if self.process == "closed" and (self.stations > 1 or self.link):
            self.tasks = min(self.tasks, 6000)
        self.replications = self.pick(1, 1, 2) if not self.stream else self.pick(10, 10, 10, 1)
        if self.draft["controller.kind"] == "adaptive":
            self.replications = min(self.replications, 4)
        if self.tasks < 1000:
            self.replications = min(self.replications, 2)
        each = self.tasks / self.replications / devices
        if not self.stream:
            arrivals["rounds"] = math.ceil(each)
            return
        self.duration = 20 * math.ceil(each * (gap + (self.process == "closed")) / 20)
        arrivals |= {
            "duration": self.duration,
            "warmup": self.sometimes(0.2, self.pick(0, self.duration / 4)),
        }
        if self.process == "poisson":
            arrivals["rate"] = (
                None if "'rate'" in str(self.draft.files.get("devices.csv")) else self.about(1 / gap)
            )
        elif self.process == "closed":
            arrivals["think_time"] = self.sometimes(0.1, "0 s") or self.spread(gap, 0.8)
        elif self.process == "periodic":
            chance = self.pick(0.5, 1)
            arrivals |= {"period": self.about(gap * chance), "probability": chance}
            arrivals["phase"] = self.pick("aligned", "random")
        else:
            self.trace(arrivals, gap / devices)
        if controller := self.draft["controller"]:
            reviews = not controller["on_miss"] or self.pick(True, False)
            controller |= {
                "period": self.duration / self.pick(2.5, 4) if reviews else None,
                "memory": self.sometimes(0.3, self.duration / 2),
                "horizon": self.sometimes(0.3, self.duration / 2),
            }

    def trace(self, arrivals, gap):
        rng, time, rows = random.Random(self.rng.random()), 0.0, []
        wanted = [self.pick(True, False) for _ in range(3)]
        for program in self.tables["programs"] if wanted[0] else ():
            program["popularity"] = None
        wanted[2] &= not self.own_counts
        if dense := any(program.get("density") for program in self.tables["programs"]):
            wanted[1] = False
        names, phones = [program["name"] for program in self.tables["programs"]], PHONES[: self.count]
        for number in range(max(min(self.tasks // self.replications, 400), 40)):
            # The first rows name every program and device.
            own = (lambda among, number=number: among[number % len(among)]) if number < 9 else rng.choice
            columns = {
                "program": own(names),
                "workload": rng.choice((250, 500, 1000, 2000)),
                "device": own(PHONES if self.listed else phones),
            }
            rows.append(
                {"sent": time} | {key: columns[key] for key, on in zip(columns, wanted, strict=True) if on}
            )
            time += gap * rng.choice((0, 1, 2)) if self.round else round(rng.expovariate(1 / gap), 6)
        self.duration = 20 * max(rows[-1]["sent"] // 20, 0.25)
        arrivals |= {"duration": None, "warmup": arrivals["warmup"] and rows[-1]["sent"] / 4}
        arrivals |= {"file": self.file("trace.csv", rows), "columns": {"time": "sent"}}
        arrivals["history"] = self.sometimes(0.3, rows[-1]["sent"] / 2)
        if wanted[1] and not dense:
            arrivals["workload_scale"] = self.about(1e6)
            for program in self.tables["programs"]:
                program["workload"] = None
        self.traced = dict(zip(("program", "workload", "device"), wanted, strict=True))

    def mobility(self):
        if not self.stream or not (self.stations > 1 or self.link == "budget") or not self.maybe(0.3):
            return
        self.tables["mobility"] = mobility = {}
        if self.stations > 1:
            mobility["handover"] = self.pick("follow", "drop")
        if self.listed or self.own_counts or self.process == "trace" or self.pick(True, True, False):
            mobility |= {"speed": self.spread(30, from_zero=False), "pause": self.pick(None, self.spread(4))}
            if self.link == "budget" and not self.listed:
                self.tables["radio"] |= {"radius": self.about(300), "distance": None}
            return
        rows = [
            {"device": name, "time": self.duration * step / 4}
            | {"x": self.rng.randint(-100, 500), "y": self.rng.randint(-100, 500)}
            for name in PHONES[: max(self.count, 2)]
            for step in range(self.pick(0, 0, 1), self.pick(5, 5, 3))
        ]
        mobility |= {"file": self.file("moves.csv", rows), "presence": self.pick("listed", "always")}
        mobility["offset"] = self.pick(None, self.duration / 20)
        self.placed_by_file()

    def protocol(self):
        if self.stream and self.maybe(0.35):
            self.tables["protocol"] = {
                "period": self.sometimes(0.4, self.about(3)),
                "latency": self.sometimes(0.3, self.about(0.125)),
                "loss": self.sometimes(0.3, self.about(0.4)),
                "request_loss": self.sometimes(0.3, self.about(0.3)),
                "timeout": self.pick(None, self.about(0.5)),
                "retries": self.pick(0, 2),
                "admission": self.pick(None, 1, 3, 6),
                "log": self.tasks < 1000,
            }

    def events(self):
        if not self.stream or not self.maybe(0.25):
            return
        draft, pick, name = self.draft, self.pick, PROGRAMS[0]
        supply = [{"station.up": False}, {"station.up": True}, {"station.cpu": self.about(2e9, 6e9)}]
        supply += [{f"programs.{name}.price": self.about(7.5e-10)}] * (draft["game.pricing"] != "none")
        demand = [{f"programs.{name}.popularity": self.about(4)}] * (not self.traced.get("program"))
        demand += [{"devices.count": pick(0, 3, 5)}] * (self.process != "trace" and not self.listed)
        demand += [{"arrivals.rate": self.about(0.5) * rate} for rate in [draft["arrivals.rate"]] if rate]
        replans = ["none"]
        if not self.forwards and draft["controller.kind"] in (None, "none"):
            replans += ["beliefs", *["plan"] * (draft["game.pricing"] not in ("fixed", "none"))]
        where = "cell-1" if draft["network.grid"] else STATIONS[1] if self.stations > 1 else None
        self.tables["events"] = [
            {"at": self.duration * step / 5, "replan": pick(*replans)}
            | pick({"set": pick(*supply), "station": pick(None, where)}, {"set": pick(*demand or supply)})
            for step in sorted(self.rng.sample(range(5), pick(1, 2, 3)))
        ]
        for event in self.tables["events"]:
            if event["replan"] == "plan" and f"programs.{name}.price" in event["set"]:
                event["replan"] = "beliefs"  # A new plan would undo the price, and is refused.

    def run(self):
        draft = self.draft
        self.tables["run"] = run = {"replications": self.replications, "record": True}
        if self.maybe(0.05):
            run |= {"precision": 0.02, "max_tasks": 2 * self.tasks}
        alone = not (self.forwards or draft["controller"] or (self.process == "closed" and draft["mobility"]))
        if self.maybe(0.04) and alone and draft["game.policy"] == "threshold":
            run["compare"] = self.pick(
                "measured", "measured" if draft["game.pricing"] == "none" else "reoptimised"
            )
