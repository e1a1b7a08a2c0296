"""Checks the rules that involve several of a scenario's keys and need no input file. Each rule yields a
message for each problem."""

from mecnet.scenario.messages import Problems, given, refuse
from mecnet.scenario.radio_checks import check_radio
from mecnet.scenario.schema import PROCESS_KEYS, Settings

_REQUIRED = {
    "poisson": ("duration",),
    "periodic": ("period", "duration"),
    "closed": ("think_time", "duration"),
    "trace": ("file",),
}


def _arrivals(settings: Settings) -> Problems:
    arrivals, process = settings.arrivals, settings.arrivals.process
    for key in given(arrivals, *type(arrivals).model_fields):
        if key not in ("process", *PROCESS_KEYS[process]):
            yield f"arrivals.{key}: does not apply to process '{process}'; remove it"
    for key in _REQUIRED.get(process, ()):
        if getattr(arrivals, key) is None:
            yield f"arrivals.{key}: missing; process '{process}' needs it"
    if process == "poisson" and arrivals.rate is None and not (settings.network and settings.network.devices):
        yield "arrivals.rate: missing; process 'poisson' needs it"
    if arrivals.probability == 0:
        yield "arrivals.probability: must be above 0, or no task would arrive"
    if process == "rounds":
        timed = given(settings.protocol, "period", "timeout", "retries") if settings.protocol else []
        for key in (*given(settings, "mobility", "events", "controller"), *(f"protocol.{k}" for k in timed)):
            yield f"{key}: needs a stream, since rounds share no clock; set arrivals.process"
        if settings.game.policy == "learning":
            yield "game.policy: 'learning' needs a stream, as rounds share no devices; set arrivals.process"
        return
    for key, value in (
        ("station.sharing", "static"),
        ("game.policy", "informed"),
        ("game.pricing", "uniform-paper"),
    ):
        section, name = key.split(".")
        if getattr(getattr(settings, section), name) == value:
            yield f"{key}: '{value}' is defined only for rounds, and arrivals.process is '{process}'"


def _programs(settings: Settings) -> Problems:
    for program in settings.programs:
        key = f"programs.{program.name}"
        if program.density is not None and program.workload is not None:
            yield f"{key}.density: give this or {key}.workload, not both"
        if (
            program.input is not None
            and program.density is None
            and not (settings.radio or settings.forwards)
        ):
            yield f"{key}.input: applies only with [radio], [cloud], network.reach or {key}.density"
        if (
            program.output is not None
            and program.output.mean
            and not (settings.downlink or settings.forwards or settings.mobility)
        ):
            yield f"{key}.output: takes no time without [downlink], [cloud], [mobility] or network.reach"
        if program.drop and program.deadline is None:
            yield f"{key}.drop: needs {key}.deadline, at which to drop a task"


def _energy(settings: Settings) -> Problems:
    if settings.devices.energy_weight and settings.devices.kappa is None:
        yield "devices.energy_weight: needs devices.kappa, which gives the energy of a local run"
    if settings.game.pricing == "uniform-paper":
        for key, used in (
            ("devices.energy_weight", settings.devices.energy_weight),
            ("[downlink]", settings.downlink),
        ):
            if used:
                yield f"game.pricing: 'uniform-paper' needs one common prior, which {key} does not leave"


def _game(settings: Settings) -> Problems:
    game, run = settings.game, settings.run
    priced = [program.name for program in settings.programs if program.price is not None]
    if game.pricing != "fixed" and priced:
        yield f"programs.{priced[0]}.price: applies only with game.pricing = 'fixed'"
    if game.pricing == "fixed" and not priced:
        yield "game.pricing: 'fixed' caches the programs that have a price, and none has one"
    if game.pricing in ("fixed", "none", "uniform-paper"):
        for key in given(game, "gap", "budget") + ["solver"] * (game.solver != "certified"):
            yield f"game.{key}: does not apply to game.pricing '{game.pricing}'; remove it"
    if game.pricing == "uniform-paper":
        if game.belief not in (None, "expected-m"):
            yield "game.belief: game.pricing 'uniform-paper' has its own delta; use 'uniform' with it"
        if settings.radio:
            yield "game.pricing: 'uniform-paper' needs one common prior (devices.theta), not [radio]"
    if game.belief == "transient" and settings.station.sharing != "processor":
        yield (
            f"game.belief: 'transient' is a formula for processor sharing, and station.sharing is "
            f"'{settings.station.sharing}'; use 'queueing' or 'measured'"
        )
    if game.solver == "enumeration":
        usual = "expected-m" if settings.arrivals.process == "rounds" else "queueing"
        if (game.belief or usual) != "expected-m":
            yield "game.solver: 'enumeration' is the paper's, for game.belief = 'expected-m'; remove it"
        if game.pricing == "uniform":
            yield "game.solver: 'enumeration' is the paper's, for game.pricing = 'differentiated'; remove it"
        if settings.arrivals.process == "closed":
            yield "game.solver: 'enumeration' needs a given demand, and arrivals.process is 'closed'"
    if game.learning_rate is not None and game.policy != "learning":
        yield "game.learning_rate: applies only with game.policy = 'learning'"
    if run.precision == 0:
        yield "run.precision: must be above 0"
    if run.max_tasks is not None and run.precision is None:
        yield "run.max_tasks: caps run.precision, which is not set"
    if run.compare != "none" and (game.policy != "threshold" or settings.controller):
        yield "run.compare: compares beliefs, so it needs game.policy = 'threshold' and no [controller]"
    if game.pricing == "none" and run.compare == "reoptimised":
        yield "run.compare: 'reoptimised' sets prices, and game.pricing is 'none'; use 'measured'"
    for number, event in enumerate(settings.events, 1):
        if event.replan == "plan" and game.pricing in ("fixed", "none"):
            yield f"events.{number}.replan: 'plan' sets prices, and game.pricing is '{game.pricing}'"


def _network(settings: Settings) -> Problems:
    network, mobility = settings.network, settings.mobility
    if network:
        if len(kinds := given(network, "stations", "graph", "grid")) > 1:
            yield f"network.{kinds[1]}: give only one of stations, graph and grid"
        if (network.grid is None) != (network.spacing is None):
            yield "network.spacing: goes with network.grid; give both or neither"
    if mobility:
        if (mobility.speed is None) == (mobility.file is None):
            yield "mobility: give either 'speed', for random waypoints, or a 'file' of positions"
        if mobility.file and mobility.pause is not None:
            yield "mobility.pause: applies only to random waypoints; remove it"
        if not mobility.file and mobility.presence != "listed":
            yield "mobility.presence: applies only with mobility.file; remove it"
        if not mobility.file and mobility.offset is not None:
            yield "mobility.offset: applies only with mobility.file; remove it"
        if mobility.file and network and network.devices:
            yield "network.devices: mobility.file already lists the devices; remove one"


def _destinations(settings: Settings) -> Problems:
    game, network, mobility = settings.game, settings.network, settings.mobility
    reach, several = network and network.reach, network and given(network, "stations", "graph", "grid")
    if reach and not several:
        yield "network.reach: needs other stations; give network.stations, network.graph or network.grid"
    if mobility and mobility.handover != "follow" and not several:
        yield "mobility.handover: needs other stations; give network.stations, network.graph or network.grid"
    if game.policy == "cloud" and not settings.cloud:
        yield "game.policy: 'cloud' needs a [cloud] table"
    if game.stations == "competing" and not reach:
        yield "game.stations: 'competing' needs network.reach, or no station could take another's tasks"
    if game.stations == "competing" and game.pricing in ("fixed", "none"):
        yield f"game.stations: 'competing' sets prices, and game.pricing is '{game.pricing}'"
    if game.stations == "competing" and settings.arrivals.process == "closed":
        yield "game.stations: 'competing' needs a given demand, and arrivals.process is 'closed'"
    if game.stations == "competing" and settings.controller and settings.controller.on_miss:
        yield "game.stations: 'competing' chooses caches, and with controller.on_miss the misses do"
    for key, value, refused in (
        *((f"events.{n}.replan", e.replan, ("beliefs", "plan")) for n, e in enumerate(settings.events, 1)),
        ("game.pricing", game.pricing, ("uniform-paper",)),
        ("game.policy", game.policy, ("informed", "learning")),
    ):
        if settings.forwards and value in refused:
            far = "network.reach" if reach else "[cloud]"
            yield f"{key}: '{value}' takes each station alone, so it cannot go with {far}"
    if settings.forwards and game.belief == "transient" and settings.radio and settings.radio.channels:
        yield (
            "game.belief: 'transient' follows radio.channels only to a device's own station; "
            "with network.reach or [cloud], use 'measured'"
        )


def _controller(settings: Settings) -> Problems:
    if not (controller := settings.controller):
        return
    kind, pricing = controller.kind, settings.game.pricing
    if controller.period is None and not controller.on_miss:
        yield "controller.period: missing; give it, or controller.on_miss = true"
    if controller.on_miss and kind in ("adaptive", "none"):
        yield f"controller.on_miss: controller.kind '{kind}' evicts nothing; use 'lru' or 'lfu'"
    if kind == "greedy-dual" and not controller.on_miss:
        yield "controller.kind: 'greedy-dual' evicts at a miss, so it needs controller.on_miss = true"
    for number, event in enumerate(settings.events, 1):
        if event.replan != "none" and kind != "none":
            yield f"events.{number}.replan: controller.kind '{kind}' plans for itself; remove one"
    if kind != "none" and pricing == "fixed":
        yield "controller: sets prices itself, so it cannot follow game.pricing = 'fixed'"
    if kind == "adaptive" and pricing == "none":
        yield "controller.kind: 'adaptive' sets prices, and game.pricing is 'none'; use 'lru' or 'lfu'"


def check_signalling(settings: Settings, protocol: object | None, *, baseline: bool = False) -> None:
    """Raises `InputError` if the `[protocol]` or `[downlink]` settings cannot work with the user's
    `protocol`, which is their own protocol object, or None if they gave none.

    This is checked when a run starts, since a scenario is loaded before the protocol is known. `baseline`
    marks a run that has no protocol but is compared with one that does. Such a run may have a downlink that
    carries nothing, since the protocol may use it.
    """
    table, rounds = settings.protocol, settings.arrivals.process == "rounds"
    no_outputs = all(program.output is None for program in settings.programs)
    if settings.downlink and no_outputs and protocol is None and not baseline:
        refuse(["downlink: carries nothing, since no program has an output; give programs.output"])
    if not table or getattr(protocol, "task", None):
        return
    if rounds and protocol is None:
        refuse(
            ["protocol: needs a stream, or in rounds your own protocol; set arrivals.process or --protocol"]
        )
    if rounds and table.admission is not None:
        refuse(["protocol.admission: in rounds it needs a protocol with a method 'task'; remove it"])
    if not rounds and table.timeout <= 2 * table.latency:
        refuse(["protocol.timeout: must exceed twice the latency, or every request would time out"])


def check_settings(settings: Settings) -> None:
    """Raises one `InputError` that lists the broken rules between keys, if there are any. No file is read."""
    rules = (_arrivals, _programs, _energy, check_radio, _game, _network, _destinations, _controller)
    refuse([problem for rule in rules for problem in rule(settings)])
