"""The CPU time and peak memory of reading SUMO's floating car data, against its number of rows.

    python tests/benchmarks/files.py [--rows 100000 1000000 10000000] [--formats csv xml]

Each file is read in a process of its own, and what importing takes is left out. If the figures for a row
do not rise, time and memory grow no faster than the file. Ten million rows need 1.5 GB of disk. Needs Linux
or macOS.
"""

import argparse
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from mecnet.files.moves import read_moves
from mecnet.files.source import Hints, Source, read_source

# So many vehicles are on the road, each for so many steps.
VEHICLES, TRIP = 500, 250
FORMATS = {
    "csv": (
        "timestep_time;vehicle_id;vehicle_x;vehicle_y;vehicle_angle;vehicle_type;vehicle_speed;vehicle_pos;"
        "vehicle_lane;vehicle_edge;vehicle_slope\n",
        "{rows}",
        "{step}.00;f.{id};{x:.2f};{y:.2f};90.00;DEFAULT_VEHTYPE;13.03;5.10;A0B0_1;;0.00\n",
        "",
    ),
    "xml": (
        '<?xml version="1.0" encoding="UTF-8"?>\n<fcd-export>\n',
        '    <timestep time="{step}.00">\n{rows}    </timestep>\n',
        '        <vehicle id="f.{id}" x="{x:.2f}" y="{y:.2f}" angle="90.00" type="DEFAULT_VEHTYPE" '
        'speed="13.03" pos="5.10" lane="A0B0_1" slope="0.00"/>\n',
        "</fcd-export>\n",
    ),
}


def write(path, form, steps):
    top, block, row, bottom = FORMATS[form]
    with path.open("w") as file:
        file.write(top)
        for step in range(steps):
            trips = (divmod(step + slot, TRIP) for slot in range(VEHICLES))
            rows = "".join(
                row.format(step=step, id=trip * VEHICLES + slot, x=13.03 * done, y=7.7 * slot)
                for slot, (trip, done) in enumerate(trips)
            )
            file.write(block.format(step=step, rows=rows))
        file.write(bottom)


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(path):
    small = FORMATS["csv"][0] + FORMATS["csv"][2].format(step=0, id=0, x=0, y=0)
    read_moves(Source(path, small.encode()), Hints(), {})  # Imports what reading needs.
    before, start = peak_bytes(), time.process_time()
    moves = read_moves(read_source(path), Hints(), {})
    return len(moves.time), time.process_time() - start, peak_bytes() - before


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[10**5, 10**6, 10**7])
    parser.add_argument("--formats", nargs="+", choices=FORMATS, default=list(FORMATS))
    options = parser.parse_args()
    print("| Format | Rows | File (MB) | CPU time (s) | µs a row | Peak (MB) | Bytes a row |")
    print("|---|" + "--:|" * 6)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fcd"
        for form in options.formats:
            for steps in (max(rows // VEHICLES, 1) for rows in options.rows):
                write(path, form, steps)
                with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                    rows, seconds, peak = pool.submit(measure, path).result()
                assert rows == steps * VEHICLES
                print(
                    f"| {form} | {rows:,} | {path.stat().st_size / 1e6:,.0f} | {seconds:.2f} "
                    f"| {seconds / rows * 1e6:.2f} | {peak / 1e6:,.0f} | {peak / rows:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
