"""A scenario and its input files as plain data, which can be rewritten before it is loaded."""

import csv
import json
from dataclasses import dataclass, field

import mecnet


@dataclass
class Draft:
    """`files` has, by name, a table's rows or a graph's document. A key that is None is not set."""

    tables: dict
    files: dict = field(default_factory=dict)

    def __getitem__(self, key):
        """A dotted key's value, or None."""
        found = self.tables
        for part in key.split("."):
            found = (found or {}).get(part)
        return found

    def __str__(self):
        return json.dumps([_given(self.tables), self.files])

    def replacing(self, words):
        """A copy in which each of these words is replaced, in keys, values and files."""
        text = str(self)
        for old, new in words.items():
            text = text.replace(old, new)
        return Draft(*json.loads(text))

    def copy(self):
        return self.replacing({})

    def load(self, folder, overrides=None):
        for name, content in self.files.items():
            with (folder / name).open("w", encoding="utf-8", newline="") as file:
                if isinstance(content, dict):
                    json.dump(content, file)
                else:
                    writer = csv.DictWriter(file, content[0])
                    writer.writeheader()
                    writer.writerows(content)
        paths = {json.dumps(name): json.dumps(str(folder / name)) for name in self.files}
        return mecnet.load(Draft(self.tables).replacing(paths).tables, overrides)


def _given(value):
    if isinstance(value, dict):
        return {key: _given(item) for key, item in value.items() if item is not None}
    return list(map(_given, value)) if isinstance(value, list) else value
