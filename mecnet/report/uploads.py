"""Makes the table that splits the mean upload delay on the slotted uplink into parts, such as waiting for
grants and time on air."""

from mecnet.report.phrases import busiest, figure, mean_in
from mecnet.report.tables import ShownTable
from mecnet.results.radio import ProgramUploads
from mecnet.results.shapes import Summary

PART_NAMES = {
    "occasion": "waiting for\nthe occasion",
    "grant": "waiting for\ngrants",
    "others": "waiting for\nothers",
    "retransmissions": "waiting for\nretransmissions",
    "air": "on air",
    "processing": "processing",
}


def busiest_uploads(summary: Summary, most: int) -> list[ProgramUploads]:
    """Returns the parts of the upload delay of the `most` busiest programs. The list is empty without the
    slotted uplink."""
    uploads = {one["program"]: one for one in summary.get("upload_parts") or ()}
    return [uploads[one["name"]] for one in busiest(summary["programs"], most) if one["name"] in uploads]


def parts_table(summary: Summary, most: int) -> ShownTable:
    """Returns a table that splits the mean upload delay of the `most` busiest programs into its parts, in
    milliseconds. The column for processing time is left out if it is 0 throughout."""
    means = {
        one["program"]: [mean_in(one["seconds"][part]) or 0.0 for part in PART_NAMES]
        for one in busiest_uploads(summary, most)
    }
    shown = len(PART_NAMES) - (not any(parts[-1] for parts in means.values()))
    rows = [
        [name, *(f"{figure(1e3 * part)} ms" for part in (*parts[:shown], sum(parts)))]
        for name, parts in means.items()
    ]
    return ShownTable(["program", *list(PART_NAMES.values())[:shown], "upload"], rows)
