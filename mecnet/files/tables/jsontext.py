"""Parses JSON and JSON Lines. Numbers stay text, so that they are read by the same rules as in any table."""

import json
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from mecnet.errors import InputError
from mecnet.files import limits
from mecnet.files.arrow import pa
from mecnet.files.tables.grid import Body, Cells

_DECODER = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False)
_BLOCK = 10_000
# Matches what may stand between records: blank lines, comments, and Markdown's code fences.
_BETWEEN = r"(?:\s++|(?:#|//|```)[^\n]*+)*+"


def parse_json(name: str, text: str, line: int = 1) -> Any:
    """Parses JSON, and leaves its numbers as text. Errors count the text's first line as number `line`."""
    if text.count("[") + text.count("{") > limits.NESTING:
        outside_strings = re.sub(r'(?s)"(?:[^"\\]++|\\.)*+"?|[^"\[\]{}]++', "", text)
        brackets = np.frombuffer(outside_strings.encode(), np.uint8)
        steps = np.where((brackets == ord("[")) | (brackets == ord("{")), np.int8(1), np.int8(-1))
        limits.check_nesting(name, int(steps.cumsum(dtype=np.int32).max(initial=0)))
    try:
        return _DECODER.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{name}, line {line + error.lineno - 1}: broken JSON ({error.msg}); mend it there"
        ) from None


def json_text(value: object) -> str:
    if isinstance(value, list):
        return f"({', '.join(map(json_text, value))})"
    text = str(value)
    return text if text.isascii() else text.encode(errors="replace").decode()


def is_json_lines(text: str) -> bool:
    """Whether a text is JSON Lines. Its first line must be a whole object. Either another object follows, or
    the text ends there and the object has no nested object or empty list, and so can be a table's only
    row."""
    first = re.match(rf'{_BETWEEN}(\{{[ \t]*+"[^\n]*+){_BETWEEN}(.?)', text)
    if not first or not first[1].rstrip().endswith("}"):
        return False
    return bool(first[2] == "{" or (not first[2] and first[1].count("{") == 1 and "[]" not in first[1]))


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif value is not None:
            # A list is not a valid cell, so only its first items are kept, for the error message.
            yield prefix + key, json_text(value[:3] if isinstance(value, list) else value)


def _records(name: str, text: str, faults: dict[int, str]) -> Iterator[tuple[int, dict[str, str]]]:
    for number, line in enumerate(re.finditer(r".*\n|.+", text), 1):
        if line[0][0] == "{" or not re.fullmatch(_BETWEEN, line[0]):
            try:
                if not isinstance(record := parse_json(name, line[0].rstrip(), number), dict):
                    raise InputError(f'{name}, line {number} is not an object; write it as {{"key": value}}')
            except InputError as error:
                record, faults[number] = {}, str(error)
            yield number, dict(_flat(record))


def read_json_lines(name: str, text: str) -> tuple[list[str], Body, dict[int, str]]:
    """Reads JSON Lines as a table. It returns the headers, the cells, and an error message for each broken
    line, by line number. A broken line has empty cells.

    The keys of nested objects are joined by a dot, as in `usage.tokens`.
    """
    limits.check_lines(name, text)
    chunks: dict[str, list[Cells]] = {}
    faults: dict[int, str] = {}
    numbers, count, records = [np.zeros(0, np.int64)], 0, _records(name, text, faults)
    while block := list(islice(records, _BLOCK)):
        keys = dict.fromkeys(key for _, record in block for key in record)
        limits.check_shape(name, count + len(block), len(chunks.keys() | keys))
        for key in keys:
            if key not in chunks:
                chunks[key] = [pa.repeat("", count)]
        for key, chunk in chunks.items():
            chunk.append(pa.array([record.get(key, "") for _, record in block], pa.string()))
        numbers.append(np.array([number for number, _ in block]))
        count += len(block)
    columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks.values()]
    return list(map(json_text, chunks)), Body(columns, np.concatenate(numbers), None, []), faults
