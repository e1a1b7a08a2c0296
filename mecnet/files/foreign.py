"""Formats that are known by sight, so that a file in the wrong place is named and never taken for a table."""

import re

from mecnet.errors import InputError

_EXPORT = "export it as CSV"
_AS_GRAPH = "convert it to GraphML"
_NETWORK = "it can only be network.graph"
_MOVES = "it can only be mobility.file"

_BYTES = {
    rb"\x1f\x8b": "gzipped twice; unpack it first",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a": "packed, but not by gzip; unpack it first",
    rb".{257}ustar[\0 ]+[0\0]": "a tar archive; unpack it first",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV, with no password",
    rb"PK\x03\x04.{26}mimetypeapplication/vnd.oasis": "an OpenDocument file; save it as .xlsx or CSV",
    rb"version https://git-lfs": "only a Git LFS pointer; fetch the data with `git lfs pull`",
    rb"(?i)\s*<(!doctype )?html": "a web page; download the raw file instead",
} | {
    signature: f"{what}, which is not read; {_EXPORT}"
    for signature, what in {
        rb"%PDF-": "a PDF document",
        rb"\{\\rtf": "rich text (RTF)",
        rb"SQLite format 3": "an SQLite database",
        rb"\x89HDF": "an HDF5 file",
        rb"MATLAB \d.\d MAT-file": "a MATLAB file",
        rb"\x93NUMPY": "a NumPy array",
        rb"\x80[\x02\x03][\](}c]|\x80[\x04\x05]\x95": "a Python pickle",
        rb"ARROW1\0|FEA1": "an Arrow or Feather file",
        rb"\xd4\xc3\xb2\xa1|\xa1\xb2\xc3\xd4|\n\r\r\n.{4}\x4d\x3c": "a packet capture",
        rb"\0\0\x27\x0a\0{20}": "a shapefile",
        rb"\0\0\0.\n\tOSMHeader": "an OpenStreetMap extract",
        rb"\x89PNG|\xff\xd8\xff": "a picture",
    }.items()
}
# By the root element.
_XML = {
    "graphml": ("GraphML", _NETWORK),
    "fcd-export": ("SUMO's floating car data", _MOVES),
    "gpx": ("GPX, which is not read", _EXPORT),
    "kml": ("KML, which is not read", _EXPORT),
    "osm": ("an OpenStreetMap extract, which is not read", _EXPORT),
    "gexf": ("GEXF, which is not read", _AS_GRAPH),
    "network": ("an SNDlib or MATSim network, which is not read", _AS_GRAPH),
    "edge_devices": ("an EdgeCloudSim or PureEdgeSim configuration, which is not read", _EXPORT),
    "Workbook": ("an Excel 2003 XML workbook, which is not read", "save it as .xlsx"),
} | {
    root: (
        f"SUMO's <{root}> file, which is not read",
        "run SUMO with --fcd-output, and give mobility.file that",
    )
    for root in ("net", "routes", "tripinfos", "netstate", "sumoConfiguration", "emission-export")
}
GML = r'(?i:(?:\s++|#[^\n]*+|(?!graph\b)\w++[ \t]++(?:"[^"]*+"|[\d.]++))*+graph\s*\[)'
BRITE = r"(?i:(?:\s++|#[^\n]*+)*+(?:Topology|Nodes): *\( *\d)"
NS2 = r"(?m:^[ \t]*+\$(?:node_?\(\d+\)[ \t]++set[ \t]|ns_?[ \t]++at[ \t][^\n]{0,80}\$node_?\())"
_TEXTS = {
    r'\A\s*+\{.*"type"\s*:\s*"Feature': ("GeoJSON, which is not read", _EXPORT),
    r'\A\s*+(\{\s*+["}]|\[\s*+[\[{]|\[[-+\d\s.,eE]++(\]|\Z))': (
        "JSON",
        "a table must be CSV or JSON Lines (an object on each line), and a graph can only be network.graph",
    ),
    rf"\A{GML}": ("a GML graph", _NETWORK),
    rf"\A{BRITE}": ("a BRITE topology", _NETWORK),
    NS2: ("an ns-2 movement file", _MOVES),
    r"\A\s*+Geolife trajectory": ("a GeoLife log", _MOVES),
    r"(?m)^\$G[PNLA](GGA|RMC|GSV|GSA),": ("an NMEA log, which is not read", _EXPORT),
    r"\A\s*+\?SNDlib native": ("an SNDlib network, which is not read", _AS_GRAPH),
    r"(?im)^\*vertices +\d": ("a Pajek network, which is not read", _AS_GRAPH),
    r'(?m)^(strict )?(di)?graph( "?\w+"?)? ?\{': ("a Graphviz graph, which is not read", _AS_GRAPH),
    r"(?m)^\d+ @\S+ [^\n]{0,80}-> ": ("a Rocketfuel map, which is not read", _AS_GRAPH),
    r"(?m)^set \w+ +\[new Simulator": ("an ns-2 script, which is not read", "give its movement file"),
    r"(?im)^@relation ": ("ARFF, which is not read", _EXPORT),
    r"(?m)^(CREATE TABLE|INSERT INTO) ": ("an SQL dump, which is not read", _EXPORT),
    r"\A(%YAML|---\n[\w-]+:)": ("YAML, which is not read", _EXPORT),
}
_ROOT = re.compile(
    r"(?s)(?:\s++|<\?.*?\?>|<!--.*?-->|<!DOCTYPE(?:[^>\[]++|\[.*?\])*+>)*+<(?:\w+:)?([A-Za-z][\w.-]*+)[\s/>]"
)
# A format shows itself within this many characters.
START = 2**16


def refuse_bytes(name: str, data: bytes) -> None:
    for signature, problem in _BYTES.items():
        if re.match(signature, data[:START], re.DOTALL):
            raise InputError(f"{name} is {problem}")


def xml_root(text: str) -> str | None:
    root = _ROOT.match(text[:START])
    return root[1] if root else None


def describe_xml(root: str) -> str:
    """What a document is and what to do with it."""
    unknown = f"XML (<{root:.40}>), which is not read", "export a table as CSV, or a network as GraphML"
    return "; ".join(_XML.get(root, unknown))


def refuse_text(name: str, text: str) -> None:
    """For text that is about to be read as a table."""
    start = text[:START]
    if (root := xml_root(start)) and re.search(r"</|/>|<\?xml", start):
        raise InputError(f"{name} is not a table but {describe_xml(root)}")
    if start.lstrip().startswith("<?xml"):
        raise InputError(f"{name} is not a table but broken XML; {_EXPORT}")
    for pattern, (what, mend) in _TEXTS.items():
        if re.search(pattern, start, re.DOTALL):
            raise InputError(f"{name} is not a table but {what}; {mend}")
