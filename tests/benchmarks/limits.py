"""The CPU time and peak memory of one whole command at each limit that the docs state. Needs Linux.

    python tests/benchmarks/limits.py [NAME ...] [--share 0.1]

Without names it runs them all. Each scenario is the cheapest that reaches its limits, and has no more tasks
than that takes. `--share` runs that part of each limit instead, to show how the costs grow.
"""

import argparse
import gzip
import os
import tempfile
import zipfile
from concurrent.futures import ProcessPoolExecutor
from itertools import chain
from pathlib import Path

from commands import measure

from mecnet.files import limits as files
from mecnet.scenario import limits
from mecnet.scenario.document import MAX_SCENARIO_BYTES

STATION = 'station.cpu = "20 GHz"\n'
DEVICES = 'devices.cpu = "1 GHz"\ndevices.theta = { dist = "uniform", low = 0, high = 1e-9 }\n'
PROGRAM = 'programs = [{ name = "job", workload = "100 Mcycles" }]\n'
BASE = STATION + DEVICES + PROGRAM
ROUNDS = "devices.count = 2\narrivals.rounds = 5\n"
QUEUE = """station.cpu = "1 GHz"
programs = [{ name = "job", workload = { dist = "exponential", mean = "1 Gcycles" }, price = 0 }]
devices = { count = 1, cpu = "100 MHz", theta = 1e-8, queue = false }
game = { pricing = "fixed", policy = "always" }
run.record = false
"""
FAST = ("run", "--engine", "fast")
CASES = {}


def case(function):
    """Registers a function that writes its files, and returns its scenario and then its command."""
    CASES[function.__name__.replace("_", "-")] = function
    return function


def write(name, *parts):
    with Path(name).open("w") as file:
        file.writelines(chain.from_iterable([part] if isinstance(part, str) else part for part in parts))


def stream(duration, rate=0.8, replications=1):
    arrivals = f'arrivals = {{ process = "poisson", rate = {rate}, duration = {duration} }}\n'
    return f"{arrivals}run.replications = {replications}\n"


def trace(name):
    return f'arrivals = {{ process = "trace", file = "{name}" }}\n'


def grid(cells, more=""):
    return f"network = {{ grid = {cells}, spacing = 500{more} }}\n"


def catalogue(programs):
    rows = (f"p{j},{1 / (j + 1):.6g},{50 + j % 100} Mcycles\n" for j in range(programs))
    write("programs.csv", "name,popularity,workload\n", rows)
    return 'programs = "programs.csv"\nstation.storage = 10\n'


@case
def tasks(part):
    """Tasks in a run."""
    return QUEUE + stream(part(limits.TASKS) / 0.8 / 10, replications=10), *FAST


@case
def devices(part):
    """Devices."""
    return BASE + f"devices.count = {part(limits.DEVICES)}\narrivals.rounds = 1\n", "run"


@case
def programs(part):
    """Programs, from a trace with two tasks of each."""
    count = part(limits.PROGRAMS)
    rows = (f"{i / 50},f{i % count},{100 + i % 97}e6\n" for i in range(2 * count))
    write("trace.csv", "time,program,workload\n", rows)
    return STATION + DEVICES + "station.storage = 100\ndevices.count = 300\n" + trace("trace.csv"), "run"


@case
def cells(part):
    """Cells of a grid."""
    return BASE + ROUNDS + grid(part(limits.GRID_CELLS)), "run"


@case
def station_programs(part):
    """Stations times programs."""
    return STATION + DEVICES + ROUNDS + catalogue(1000) + grid(part(limits.STATION_PROGRAMS // 1000)), "run"


@case
def route_programs(part):
    """Stations times programs times places."""
    network = grid(part(limits.ROUTE_PROGRAMS // (100 * 20)), ", reach = 18")
    return STATION + DEVICES + ROUNDS + catalogue(100) + network + 'cloud.cpu = "2 GHz"\n', "run"


@case
def replications(part):
    """Replications."""
    return QUEUE + stream(20, replications=part(limits.REPLICATIONS)), *FAST


@case
def announcements(part):
    """Periods of the protocol."""
    return QUEUE + stream(1000) + f"protocol.period = {1000 / part(limits.ANNOUNCEMENTS)}\n", "run"


@case
def reviews(part):
    """Periods of a controller."""
    periods = part(limits.REVIEWS)
    return BASE + "devices.count = 2\n" + stream(periods, 1000 / periods) + "controller.period = 1\n", "run"


@case
def waypoints(part):
    """Waypoints in a replication. A leg between two points of a unit disc is 0.905 long on average."""
    duration = 0.97 * part(limits.WAYPOINTS) / 1000 * 0.905
    radio = 'radio = { bandwidth = "10 MHz", power = "23 dBm", noise = "-174 dBm/Hz", radius = 100 }\n'
    return (
        STATION + 'devices = { count = 1000, cpu = "1 GHz", queue = false }\n'
        'programs = [{ name = "job", workload = "100 Mcycles", input = "10 kB" }]\n'
        f"{radio}mobility.speed = 100\n{stream(duration, 10 / duration)}",
        "run",
    )


@case
def points(part):
    """Points of a sweep."""
    axis = f'sweep."station.cpu" = {{ from = 1e9, to = 2e10, points = {part(limits.SWEEP_POINTS)} }}\n'
    return BASE + ROUNDS + axis, "sweep", "--jobs", "1", "--engine", "simpy"


@case
def scenario_file(part):
    """Bytes of a scenario file, nearly all of them one distribution's values."""
    values = ", ".join(f"{1e8 + i:.6f}" for i in range(part(MAX_SCENARIO_BYTES - 1000) // 18))
    workload = f'{{ dist = "choice", values = [{values}] }}'
    return STATION + DEVICES + ROUNDS + f'programs = [{{ name = "job", workload = {workload} }}]\n', "run"


@case
def extremes(part):
    """The least and the greatest quantity, the longest speed-up curve, and the most retries."""
    return (
        f"station = {{ cpu = 1e30, speedup = {[n**0.5 for n in range(1, 1025)]} }}\n"
        'programs = [{ name = "job", workload = 1e30, cost = 1e-30 }]\n'
        'devices = { count = 10, cpu = 1e29, theta = { dist = "uniform", low = 1e-30, high = 1e-29 } }\n'
        f"protocol = {{ retries = 1000, request_loss = 0.999, timeout = 0.001 }}\n{stream(100, 0.1)}",
        "run",
    )


@case
def concurrency(part):
    """Tasks in service at once."""
    most = part(100_000)
    keys = f"station.concurrency = {most}\ndevices.count = {most + 1}\narrivals.rounds = 1\n"
    return BASE + keys + 'game = { pricing = "none", policy = "always" }\n', "run"


@case
def rows(part):
    """Rows of a trace, and cells of a table."""
    count = part(files.ROWS - 1)
    spare = files.CELLS // files.ROWS - 2
    header = "time,workload" + "".join(f",note{n}" for n in range(spare)) + "\n"
    write("trace.csv", header, (f"{i},{1 + i % 9}e8{',' * spare}\n" for i in range(count)))
    keys = "devices.count = 10\ndevices.queue = false\nrun.record = false\n"
    return STATION + DEVICES + keys + trace("trace.csv"), *FAST


@case
def text_bytes(part):
    """Bytes of a text: a trace whose rows each have a long note."""
    count, header = part(files.TEXT_BYTES // 200) - 1, "time,workload,note\n"
    write("trace.csv", header, (f"{i},{1 + i % 9}e8,".ljust(199, "n") + "\n" for i in range(count)))
    keys = "devices.count = 10\ndevices.queue = false\nrun.record = false\n"
    return STATION + DEVICES + keys + trace("trace.csv"), *FAST


@case
def file_bytes(part):
    """Bytes of a file: SUMO's output, of which an area is used."""
    header = "timestep_time;vehicle_id;vehicle_x;vehicle_y;vehicle_type\n"
    step = "".join(f"@;car{car:04};{car * 10:05};0;{'bus' * 60}\n" for car in range(1000))
    steps = part(files.FILE_BYTES - len(header)) // (len(step) + 4 * 1000)
    write("fcd.csv", header, (step.replace("@", f"{time:05}") for time in range(steps)))
    return BASE + stream(100, 0.01) + 'mobility.file = "fcd.csv"\nfiles.coordinates = "metres"\n', "run"


@case
def members(part):
    """Files in an archive."""
    with zipfile.ZipFile("logs.zip", "w") as archive:
        for log in range(part(files.MEMBERS)):
            archive.writestr(f"{log}.csv", f"time,x,y\n0,{log},0\n100,{log},500\n")
    return BASE + stream(100, 0.001) + 'mobility.file = "logs.zip"\nfiles.coordinates = "metres"\n', "run"


@case
def workbook(part):
    """Rows of a sheet, and a workbook's bytes."""
    import openpyxl

    book, count = openpyxl.Workbook(), part(files.SHEET_ROWS) - 1
    book.active.append(["time", "workload", "note"])
    book.save("header.xlsx")
    row = '<row r="{0}"><c r="A{0}"><v>{0}</v></c><c r="B{0}"><v>1e8</v></c>'
    row += '<c r="C{0}" t="inlineStr"><is><t>{1}</t></is></c></row>'
    spare = (part(files.WORKBOOK_BYTES) - 50_000) // count - len(row.format(files.SHEET_ROWS, ""))
    body = "".join(row.format(number, "n" * spare) for number in range(2, count + 2)).encode()
    with zipfile.ZipFile("header.xlsx") as old, zipfile.ZipFile("trace.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"</sheetData>", body + b"</sheetData>"))
    keys = "devices.count = 10\ndevices.queue = false\nrun.record = false\n"
    return STATION + DEVICES + keys + trace("trace.xlsx"), *FAST


@case
def graph(part):
    """Nodes, links and characters of a graph."""
    nodes, links = part(files.NODES), part(files.LINKS)
    edge = '<edge source="{}" target="{}"><data key="note">{}</data></edge>\n'
    spare = (part(files.GRAPH_BYTES) - 25 * nodes - 1000) // links - len(edge.format(nodes, nodes, ""))
    write(
        "net.graphml",
        '<graphml><key id="note" for="edge" attr.name="note"/><graph edgedefault="undirected">\n',
        (f'<node id="{node}"/>\n' for node in range(nodes)),
        (edge.format(n % nodes, (n + 7 ** (n // nodes)) % nodes, "n" * spare) for n in range(links)),
        "</graph></graphml>\n",
    )
    return BASE + 'devices.count = 1\narrivals.rounds = 2\nnetwork.graph = "net.graphml"\n', "run"


@case
def shapes(part):
    """Columns, a line's length, packing, an XML comment, nesting, defaults, coordinates and times."""
    header = "time (s),workload" + "".join(f",c{n}" for n in range(files.COLUMNS - 2)) + "\n"
    lines = [f"{time - files.SECONDS:.0f},1e8" + "," * (files.COLUMNS - 2) for time in range(70)]
    # Random digits do not pack, so they set the ratio of the whole to just within the limit.
    noise = (os.urandom(files.LINE_LENGTH // files.PACKING_RATIO * 3 // 4).hex() for _ in lines)
    body = "".join(f"{line}{next(noise)}".ljust(files.LINE_LENGTH - 1, "n") + "\n" for line in lines)
    Path("trace.csv.gz").write_bytes(gzip.compress((header + body).encode()))
    default = '<key id="k{0}" for="node" attr.name="k{0}"><default>1</default></key>'
    depth = files.NESTING - 4
    write(
        "net.graphml",
        '<graphml><key id="x" for="node" attr.name="x"/><key id="y" for="node" attr.name="y"/>',
        map(default.format, range(files.DEFAULTS)),
        f'<graph edgedefault="undirected"><!--{"n" * (20 * files.LINE_LENGTH - 10)}-->',
        f'<node id="a"><data key="x">{files.METRES:.0f}</data><data key="y">0</data></node>',
        f'<node id="b"><data key="x">{-files.METRES:.0f}</data><data key="y">0</data>',
        f'<data key="k0">1{"<b>" * depth}{"</b>" * depth}</data></node>',
        '<edge source="a" target="b"/></graph></graphml>',
    )
    keys = 'devices.count = 1\nnetwork.graph = "net.graphml"\n'
    return STATION + DEVICES + keys + trace("trace.csv.gz"), "run"


def prepare(name, folder, share):
    """Writes a scenario and its files. It needs a process of its own, or its memory would count too."""
    os.chdir(folder)
    scenario, *command = CASES[name](lambda limit: round(limit * share))
    write("scenario.toml", scenario)
    return command


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(CASES))
    parser.add_argument("--share", type=float, default=1.0, help="the part of each limit to run")
    options = parser.parse_args()
    if unknown := set(options.names) - set(CASES):
        parser.error(f"no such limit: {', '.join(sorted(unknown))}")
    print("| Name | Limit | CPU time (s) | Peak memory (MB) |\n|---|---|--:|--:|")
    for name in options.names or CASES:
        with tempfile.TemporaryDirectory() as folder:
            with ProcessPoolExecutor(1) as pool:
                verb, *flags = pool.submit(prepare, name, folder, options.share).result()
            cost = measure(verb, "scenario.toml", *flags, folder=folder)
        what = CASES[name].__doc__.split(".")[0]
        print(f"| `{name}` | {what} | {cost.cpu:,.0f} | {cost.megabytes:,.0f} |", flush=True)


if __name__ == "__main__":
    main()
