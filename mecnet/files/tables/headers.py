"""Matches a file's headers to the columns that a reader wants, and finds the unit in each header."""

import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from functools import cached_property

from mecnet.errors import InputError, suggest
from mecnet.files import limits
from mecnet.units import Kind, parse_quantity

_BRACKETED = re.compile(r"([^(\[]+)[(\[]([^()\[\]]*)[)\]]\s*")
_WORD_BREAK = re.compile(r"[\s_/,.-]+(?:in[\s_]+)?|(?<=[a-z])(?=[A-Z])")
_LONGEST_HEADER = 200
# A column chosen by its number: "#2", "#2 (ms)", or just "2".
_NUMBERED = re.compile(r"(?:#|(?=[1-9][0-9]{0,2}$))([0-9]{1,4})(?: *[(\[](.*)[)\]])?")
_SHORT_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}
# Real words that are one typo from "latitude" or "delay". They are not reported as misspellings.
_OTHER_WORDS = ("altitude", "attitude", "relay", "decay")

Columns = Mapping[str, str | int]
"""A scenario's `columns` setting. It maps each field's name to a header or a column number in the file."""


@dataclass(frozen=True)
class ColumnSpec:
    """A field that a reader wants: a quantity of this `kind`, or text if `kind` is None. `synonyms` lists its
    other headers, separated by spaces, the preferred ones first."""

    kind: Kind | None
    synonyms: str = ""


@dataclass(frozen=True)
class TableSpec:
    """Describes the columns that a reader wants from a table, and how to recognise them."""

    fields: Mapping[str, ColumnSpec]
    # The file must have all the fields of one of these groups.
    needs: tuple[tuple[str, ...], ...] = ()
    # The header or column number that the user chose for each field, and the scenario key that holds these
    # choices, such as "arrivals.columns".
    chosen: Mapping[str, str] = field(default_factory=dict)
    setting: str | None = None
    # Whether `setting` applies to other files too. If so, this file need not have every column that it names.
    shared: bool = False
    # Extra columns whose presence identifies a known file format. Misspellings of them are not looked for.
    signs: Mapping[str, ColumnSpec] = field(default_factory=dict)
    # If set, the name of a field. The table must then have just one column, which is read as that field.
    sole: str | None = None
    # The name of one of the `signs`. If a table has that column, its columns with whole numbers as headers
    # are read too, as fields named by those numbers. The Azure Functions 2019 trace has one for each minute.
    series_sign: str | None = None
    # A function that takes the cells of a row of data. If they match a known format that has no header row,
    # it returns that format's headers, and otherwise None.
    implied: Callable[[Sequence[str]], Sequence[str] | None] | None = None

    def kind(self, name: str) -> Kind | None:
        return (self.fields.get(name) or self.signs[name]).kind

    def is_met_by(self, names: Collection[str]) -> bool:
        return any(all(name in names for name in group) for group in self.needs)

    @cached_property
    def numbered(self) -> dict[str, int]:
        """The column number, from 1, of each field that the user chose by number."""
        return {name: int(n[1]) for name, wanted in self.chosen.items() if (n := _NUMBERED.fullmatch(wanted))}

    @cached_property
    def by_name(self) -> "TableSpec":
        """A copy of this spec without the columns that the user chose by number."""
        return replace(self, chosen={k: v for k, v in self.chosen.items() if k not in self.numbered})

    def with_digits_as_headers(self, first_row: Collection[str]) -> "TableSpec":
        """Returns a spec in which choices such as "2" mean headers and not column numbers, provided that the
        first row has all of them as cells."""
        digits = {name: wanted for name, wanted in self.chosen.items() if wanted.isdecimal()}
        if not digits or not all(wanted in first_row for wanted in digits.values()):
            return self
        return replace(self, chosen={**self.chosen, **{name: f"'{text}'" for name, text in digits.items()}})

    @cached_property
    def of_signs(self) -> "TableSpec":
        """A spec that looks for only the `signs`: the columns whose presence identifies a known file format.
        They need a spec of their own, since one header may both identify the format and hold a wanted field.
        """
        return TableSpec(self.signs)

    @cached_property
    def spellings(self) -> dict[str, tuple[str, int]]:
        """Maps each accepted header, normalised by `key`, to its field's name and its rank. The field's own
        name has rank 0, and its synonyms follow in order of preference."""
        return {
            key(word): (name, rank)
            for name, column in self.fields.items()
            for rank, word in enumerate([name, *column.synonyms.split()])
        }


@dataclass(frozen=True)
class Match:
    """A file's column that may hold a wanted field: its index from 0, and the unit in its header, or ""."""

    index: int
    unit: str


def key(header: str) -> str:
    """Returns a header without its case, spacing and punctuation, so that spellings can be compared."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header[:_LONGEST_HEADER]).casefold())


def is_unit(unit: str, kind: Kind) -> bool:
    if not re.match(r"[^\W\d]|[%/]", unit):
        return False
    # The upper-case spelling is tried so that "mb" counts as a unit. The error that it could mean bits or
    # bytes comes later, when the cells are read.
    for spelling in (unit, unit.upper()):
        try:
            parse_quantity(f"1 {spelling}", kind)
        except ValueError:
            continue
        return True
    return False


def _splits(header: str) -> Iterator[tuple[str, str, bool]]:
    """Yields each way to split a header into a name and a unit, as (name normalised by `key`, unit, whether
    the unit was in brackets)."""
    header = unicodedata.normalize("NFKC", header[:_LONGEST_HEADER]).strip()
    if bracketed := _BRACKETED.fullmatch(header):
        yield key(bracketed[1]), bracketed[2].strip().removeprefix("in "), True
    for gap in _WORD_BREAK.finditer(header):
        unit = header[gap.end() :]
        if not gap[0] and unit[1:].islower():
            # In camel case, as in timeMs or sizeMb, the capital only starts a word, and does not tell bits
            # from bytes.
            unit = "" if unit == "Bps" else unit.lower()
        yield key(header[: gap.start()]), _SHORT_UNITS.get(unit.lower(), unit), False


def header_unit(header: str, kind: Kind | None) -> str:
    units = (unit for _, unit, marked in _splits(header) if kind and (marked or is_unit(unit, kind)))
    return next(units, "")


def _recognise(header: str, spec: TableSpec) -> tuple[str, int, str] | None:
    """Returns the field that a header names, the header's rank among that field's synonyms, and its unit. It
    returns None for an unknown header."""
    if header[:1].isdigit():
        return None
    for stem, unit, marked in _splits(header):
        if known := spec.spellings.get(stem):
            kind = spec.kind(known[0])
            if marked or (kind and is_unit(unit, kind)):
                return *known, unit
    known = spec.spellings.get(key(header))
    return (*known, "") if known else None


def _find_chosen(headers: Sequence[str], wanted: str, kind: Kind | None) -> list[Match]:
    """Finds the columns that match `wanted`, a user's choice of header or number. The choice may omit the
    header's unit, or add one, as in "t (ms)"."""
    if numbered := _NUMBERED.fullmatch(wanted):
        index = int(numbered[1]) - 1
        return [
            Match(index, numbered[2] or header_unit(header, kind)) for header in headers[index : index + 1]
        ]
    stem = next((stem for stem, _, marked in _splits(wanted) if marked), None)
    tests: list[Callable[[str], bool]] = [
        lambda header: header == wanted,
        lambda header: key(header) == key(wanted) != "",
        lambda header: any(marked and name == key(wanted) for name, _, marked in _splits(header)),
    ]
    for test in tests:
        if indices := [i for i, header in enumerate(headers) if test(header)]:
            return [Match(i, header_unit(headers[i], kind)) for i in indices]
    return [Match(i, header_unit(wanted, kind)) for i, header in enumerate(headers) if key(header) == stem]


def candidates(headers: Sequence[str], spec: TableSpec) -> dict[str, list[tuple[int, Match]]]:
    """Returns, for each field of `spec` that is found, the columns that could hold it, as (rank, column)
    pairs with the best first. The rank is 0 for the field's own name or the user's choice, and counts up
    through the field's synonyms."""
    options = {
        name: [(0, match) for match in matches]
        for name, wanted in spec.chosen.items()
        if (matches := _find_chosen(headers, wanted, spec.kind(name)))
    }
    settled = set(options) if spec.shared else set(spec.chosen)
    taken = {match.index for ranked in options.values() for _, match in ranked}
    for index, header in enumerate(headers):
        for name, rank, unit in filter(None, [_recognise(header, spec), _recognise(header, spec.of_signs)]):
            if name in spec.signs or (name not in settled and index not in taken):
                options.setdefault(name, []).append((rank, Match(index, unit)))
    return {name: sorted(ranked, key=lambda pair: pair[0]) for name, ranked in options.items()}


def is_named(header: str) -> bool:
    """Whether a header is a real name, and not empty or one that pandas gives its index."""
    return not re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", header)


def bind(where: str, headers: Sequence[str], spec: TableSpec) -> tuple[dict[str, Match], list[str]]:
    """Chooses a column for each field of `spec`. It returns the columns by field name, and warnings about
    other columns that the user may have meant.

    It raises `InputError`, naming the file as `where`, if a required column is missing or two fit equally
    well.
    """
    named = [header for header in headers if is_named(header)]
    if spec.sole:
        if len(named) != 1:
            raise InputError(
                f"{where} has several columns ({_listed(named)}); choose one with {spec.setting}"
            )
        return {spec.sole: Match(headers.index(named[0]), header_unit(named[0], spec.kind(spec.sole)))}, []
    # If `spec.setting` serves several files, its column numbers apply only to a file whose headers do not
    # name the required columns.
    if spec.shared and (not spec.needs or spec.is_met_by(candidates(headers, spec.by_name))):
        spec = spec.by_name
    options = candidates(headers, spec)
    matches, warnings = {}, []
    for name, ((rank, best), *others) in options.items():
        matches[name] = best
        for other_rank, other in others[:1]:
            both = " and ".join(f"{m.index + 1} ('{headers[m.index]}')" for m in (best, other))
            problem = f"{where}: columns {both} could both be the {name}"
            if other_rank == rank and name in spec.fields:
                raise InputError(f"{problem}; rename or delete one")
            warnings.append(
                f"{problem}; '{headers[best.index]}' is used. To change that, {_mend(name, spec)}"
            )
    taken = {headers[match.index] for ranked in options.values() for _, match in ranked}
    spare = [header for header in named if header not in taken and not header.isdecimal()]
    warnings += _check_chosen(where, headers, spec)
    absent = [name for name in spec.fields if name not in options]
    # A known format has its own headers for the required fields, so those do not count as absent.
    if spec.is_met_by(options.keys() & spec.signs.keys()):
        absent = [name for name in absent if not any(name in group for group in spec.needs)]
    warnings += _check_near_misses(where, spare, absent, spec)
    if spec.needs:
        # A known format's columns are required only if the file has at least one of them.
        signs = [set(group) - spec.fields.keys() for group in spec.needs]
        groups = [
            group for group, sign in zip(spec.needs, signs, strict=True) if not sign or sign & options.keys()
        ]
        missing = min(([name for name in group if name not in options] for group in groups), key=len)
        if missing:
            by_number = ", by its number if need be" if spec.setting else ""
            raise InputError(
                f"{where} has no '{missing[0]}' column among {_listed(named)}; "
                f"add a header row if it has none, or {_mend(missing[0], spec)}{by_number}"
            )
    return matches, warnings


def _listed(headers: Sequence[str]) -> str:
    return ", ".join(f"{header!r:.40}" for header in headers[:15]) + (", …" if len(headers) > 15 else "")


def _mend(name: str, spec: TableSpec) -> str:
    return f"head the right column '{name}'" + (f" or name it in {spec.setting}" if spec.setting else "")


def _check_chosen(where: str, headers: Sequence[str], spec: TableSpec) -> Iterator[str]:
    for wanted in spec.chosen.values():
        if not _find_chosen(headers, wanted, None):
            if _NUMBERED.fullmatch(wanted):
                raise InputError(f"{where} has {len(headers)} column(s), but {spec.setting} names {wanted}")
            mend = suggest(wanted, filter(is_named, headers))
            problem = f"{where} has no column '{wanted}', which {spec.setting} names; {mend}"
            if not spec.shared:
                raise InputError(problem)
            if get_close_matches(key(wanted), map(key, headers), cutoff=0.8):
                yield problem


def _check_near_misses(
    where: str, spare: Sequence[str], absent: Sequence[str], spec: TableSpec
) -> Iterator[str]:
    """Looks for misspelt headers among the unused headers, `spare`. `absent` lists the fields that have no
    column. It refuses a header that is one typo from the name of a missing field of five or more letters, and
    yields a warning for one that only resembles a name."""
    for header in spare:
        stems = [key(header), *(stem for stem, _, _ in _splits(header))]
        if any(stem in _OTHER_WORDS for stem in stems):
            continue
        words = {key(word) for word in _WORD_BREAK.split(header[:_LONGEST_HEADER])}
        for name in (name for name in absent if len(name) > 2):
            question = f"{where}: column '{header}' is unknown; did you mean '{name}'?"
            if len(name) > 4 and any(_one_slip_apart(stem, key(name)) for stem in stems):
                raise InputError(f"{question} If so, {_mend(name, spec)}; if not, rename it")
            # An overlooked column of quantities changes the results, so a header that resembles one of such a
            # field's synonyms gets a warning too.
            synonyms = spec.fields[name].synonyms.split() if spec.kind(name) else []
            if any(
                w in words or get_close_matches(w, stems, cutoff=0.8) for w in map(key, [name, *synonyms])
            ):
                yield f"{question} It is not used"
                break


def _one_slip_apart(a: str, b: str) -> bool:
    """Whether two words differ by one letter added, dropped, changed or swapped. A plural does not count."""
    if a in (b, b + "s") or b == a + "s":
        return False
    i = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    a, b = a[i:], b[i:]
    return a[1:] in (b, b[1:]) or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])


def choose(
    columns: Columns, fields: Mapping[str, ColumnSpec], setting: str, allowed: Mapping[str, ColumnSpec]
) -> dict[str, str]:
    """Reads a user's `columns` setting, which says which of a file's columns holds each field. Returns the
    chosen column for each of the `fields` that it mentions.

    A key may be a field's synonym, such as `lat`. A key that is not among the `allowed` fields is refused, in
    an error that names the `setting`.
    """
    known, ours = TableSpec(allowed).spellings, TableSpec(fields).spellings
    for name in columns:
        if key(name) not in known:
            raise InputError(f"{setting}: unknown key '{name}'; {suggest(name, allowed)}")
    chosen = {name: column_choice(wanted, f"{setting}.{name}") for name, wanted in columns.items()}
    return {ours[key(name)][0]: wanted for name, wanted in chosen.items() if key(name) in ours}


def column_choice(wanted: str | int, setting: str) -> str:
    """Returns a user's choice of a column as text: a header, or a column number such as "#2" or "#2 (ms)"."""
    if isinstance(wanted, int) or re.fullmatch(r"#?[0-9]{1,4} *[(\[].*[)\]]|#[0-9]+", wanted):
        wanted = "#" + str(wanted).lstrip("#")
        if not (numbered := _NUMBERED.fullmatch(wanted)) or not int(numbered[1]):
            raise InputError(f"{setting}: columns are numbered from 1 to {limits.COLUMNS:,}")
    return wanted
