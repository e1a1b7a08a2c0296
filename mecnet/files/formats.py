"""The formats that mecnet reads, and the one error for a file that is in none of them."""

from mecnet.errors import InputError

FORMATS = (
    "Tables may be CSV, JSON Lines, .xlsx or Parquet; network.graph may also be GraphML, GML, BRITE or JSON "
    "(node-link, YAFS, iFogSim, EdgeSimPy); mobility.file may also be SUMO's floating car data, ns-2, "
    "BonnMotion or GPS logs, or a zip or tar of logs. Any of them may be gzipped"
)


def unreadable(name: str, start: str | bytes, advice: str = "") -> InputError:
    """Makes the error for a file in no known format. It quotes the file's first characters, so that the user
    can see what the file really is, such as a web page."""
    return InputError(
        f"{name} is in no format that is read here: it starts with {start[:50]!r}. {advice}{FORMATS}"
    )
