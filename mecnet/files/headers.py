"""Which of a file's columns is which, and the unit that its header gives."""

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
_NUMBERED = re.compile(r"#([0-9]{1,4})(?: *[(\[](.*)[)\]])?")
_SHORT_UNITS = {"millis": "ms", "micros": "us", "nanos": "ns"}
# Words in their own right, though one slip away from "latitude" and "delay".
_OTHER_WORDS = ("altitude", "attitude", "relay", "decay")

Columns = Mapping[str, str | int]
"""A `columns` setting: for each of our names, a header or a column's number."""


@dataclass(frozen=True)
class Field:
    """A column that we look for: of a quantity, or of names if `kind` is None. Earlier synonyms win."""

    kind: Kind | None
    synonyms: str = ""


@dataclass(frozen=True)
class Layout:
    """What a reader wants from a table."""

    fields: Mapping[str, Field]
    # The file must have all the fields of one of these groups.
    needs: tuple[tuple[str, ...], ...] = ()
    # The user's choice of columns, and the setting that it came from.
    chosen: Mapping[str, str] = field(default_factory=dict)
    setting: str | None = None
    # The choice serves other files too, so this one need not have the columns that it names.
    shared: bool = False
    # Further fields that known formats are recognised by. A header that resembles one means nothing.
    signs: Mapping[str, Field] = field(default_factory=dict)
    # The field that a table's only column is, whatever its header.
    sole: str | None = None
    # The headers of a known format that has no header row, given its first row.
    implied: Callable[[Sequence[str]], Sequence[str] | None] | None = None

    def kind(self, name: str) -> Kind | None:
        return (self.fields.get(name) or self.signs[name]).kind

    def is_met_by(self, names: Collection[str]) -> bool:
        return any(all(name in names for name in group) for group in self.needs)

    @cached_property
    def numbered(self) -> dict[str, int]:
        """The fields that were chosen by a column's number."""
        return {name: int(n[1]) for name, wanted in self.chosen.items() if (n := _NUMBERED.fullmatch(wanted))}

    @cached_property
    def by_name(self) -> "Layout":
        return replace(self, chosen={k: v for k, v in self.chosen.items() if k not in self.numbered})

    @cached_property
    def spellings(self) -> dict[str, tuple[str, int]]:
        """The field that each known header stands for, and the header's rank among its synonyms."""
        return {
            key(word): (name, rank)
            for name, spec in {**self.fields, **self.signs}.items()
            for rank, word in enumerate([name, *spec.synonyms.split()])
        }


@dataclass(frozen=True)
class Match:
    """The column that a name was found at, and its header's unit."""

    index: int
    unit: str


def key(header: str) -> str:
    """A header without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", header[:_LONGEST_HEADER]).casefold())


def is_unit(unit: str, kind: Kind) -> bool:
    if not re.match(r"[^\W\d]|[%/]", unit):
        return False
    # "mb" is surely meant as a unit; that it could be either of two is said when the cells are read.
    for spelling in (unit, unit.upper()):
        try:
            parse_quantity(f"1 {spelling}", kind)
        except ValueError:
            continue
        return True
    return False


def _readings(header: str) -> Iterator[tuple[str, str, bool]]:
    """The ways to split a header into a name and a unit, and whether brackets mark the unit as one."""
    header = unicodedata.normalize("NFKC", header[:_LONGEST_HEADER]).strip()
    if bracketed := _BRACKETED.fullmatch(header):
        yield key(bracketed[1]), bracketed[2].strip().removeprefix("in "), True
    for gap in _WORD_BREAK.finditer(header):
        unit = header[gap.end() :]
        yield key(header[: gap.start()]), _SHORT_UNITS.get(unit.lower(), unit), False


def header_unit(header: str, kind: Kind | None) -> str:
    units = (unit for _, unit, marked in _readings(header) if kind and (marked or is_unit(unit, kind)))
    return next(units, "")


def _recognise(header: str, layout: Layout) -> tuple[str, int, str] | None:
    """A header's field, rank and unit."""
    for stem, unit, marked in _readings(header):
        if known := layout.spellings.get(stem):
            kind = layout.kind(known[0])
            if marked or (kind and is_unit(unit, kind)):
                return *known, unit
    known = layout.spellings.get(key(header))
    return (*known, "") if known else None


def _find_chosen(headers: Sequence[str], wanted: str, kind: Kind | None) -> list[Match]:
    """The columns that a setting names. It may leave out a header's unit, or add one: "t (ms)"."""
    if numbered := _NUMBERED.fullmatch(wanted):
        index = int(numbered[1]) - 1
        return [
            Match(index, numbered[2] or header_unit(header, kind)) for header in headers[index : index + 1]
        ]
    stem = next((stem for stem, _, marked in _readings(wanted) if marked), None)
    tests: list[Callable[[str], bool]] = [
        lambda header: header == wanted,
        lambda header: key(header) == key(wanted) != "",
        lambda header: any(marked and name == key(wanted) for name, _, marked in _readings(header)),
    ]
    for test in tests:
        if found := [Match(i, header_unit(header, kind)) for i, header in enumerate(headers) if test(header)]:
            return found
    return [Match(i, header_unit(wanted, kind)) for i, header in enumerate(headers) if key(header) == stem]


def candidates(headers: Sequence[str], layout: Layout) -> dict[str, list[tuple[int, Match]]]:
    """For each field, the columns that could be it with their ranks, best first."""
    found = {
        name: [(0, match) for match in matches]
        for name, wanted in layout.chosen.items()
        if (matches := _find_chosen(headers, wanted, layout.kind(name)))
    }
    settled = set(found) if layout.shared else set(layout.chosen)
    taken = {match.index for ranked in found.values() for _, match in ranked}
    for index, header in enumerate(headers):
        if known := _recognise(header, layout):
            name, rank, unit = known
            if name in layout.signs or (name not in settled and index not in taken):
                found.setdefault(name, []).append((rank, Match(index, unit)))
    return {name: sorted(ranked, key=lambda pair: pair[0]) for name, ranked in found.items()}


def is_named(header: str) -> bool:
    """False for the headers that pandas gives its index."""
    return not re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", header)


def bind(where: str, headers: Sequence[str], layout: Layout) -> tuple[dict[str, Match], list[str]]:
    """Each field's column, and warnings about columns that may have been meant instead."""
    named = [header for header in headers if is_named(header)]
    if layout.sole:
        if len(named) != 1:
            raise InputError(
                f"{where} has several columns ({_listed(named)}); choose one with {layout.setting}"
            )
        return {
            layout.sole: Match(headers.index(named[0]), header_unit(named[0], layout.kind(layout.sole)))
        }, []
    # Of the files that share a setting, its numbers are for those whose headers do not serve.
    if layout.shared and (not layout.needs or layout.is_met_by(candidates(headers, layout.by_name))):
        layout = layout.by_name
    found = candidates(headers, layout)
    matches, warnings = {}, []
    for name, ((rank, best), *others) in found.items():
        matches[name] = best
        for other_rank, other in others[:1]:
            both = " and ".join(f"{m.index + 1} ('{headers[m.index]}')" for m in (best, other))
            problem = f"{where}: columns {both} could both be the {name}"
            if other_rank == rank and name in layout.fields:
                raise InputError(f"{problem}; rename or delete one")
            warnings.append(
                f"{problem}; '{headers[best.index]}' is used. To change that, {_mend(name, layout)}"
            )
    taken = {headers[match.index] for ranked in found.values() for _, match in ranked}
    spare = [header for header in named if header not in taken]
    warnings += _check_chosen(where, headers, layout)
    warnings += _check_near_misses(
        where, spare, [name for name in layout.fields if name not in found], layout
    )
    if layout.needs:
        # A known format's own columns are asked only of a file that has some of them.
        signs = [set(group) - layout.fields.keys() for group in layout.needs]
        groups = [
            group for group, own in zip(layout.needs, signs, strict=True) if not own or own & found.keys()
        ]
        missing = min(([name for name in group if name not in found] for group in groups), key=len)
        if missing:
            by_number = ", by its number if need be" if (layout.setting or "").endswith("columns") else ""
            raise InputError(
                f"{where} has no '{missing[0]}' column among {_listed(named)}; "
                f"add a header row if it has none, or {_mend(missing[0], layout)}{by_number}"
            )
    return matches, warnings


def _listed(headers: Sequence[str]) -> str:
    return ", ".join(f"{header!r:.40}" for header in headers[:15]) + (", …" if len(headers) > 15 else "")


def _mend(name: str, layout: Layout) -> str:
    return f"head the right column '{name}'" + (f" or name it in {layout.setting}" if layout.setting else "")


def _check_chosen(where: str, headers: Sequence[str], layout: Layout) -> Iterator[str]:
    for wanted in layout.chosen.values():
        if not _find_chosen(headers, wanted, None):
            if _NUMBERED.fullmatch(wanted):
                raise InputError(f"{where} has {len(headers)} column(s), but {layout.setting} names {wanted}")
            mend = suggest(wanted, filter(is_named, headers))
            problem = f"{where} has no column '{wanted}', which {layout.setting} names; {mend}"
            if not layout.shared:
                raise InputError(problem)
            if get_close_matches(key(wanted), map(key, headers), cutoff=0.8):
                yield problem


def _check_near_misses(
    where: str, spare: Sequence[str], absent: Sequence[str], layout: Layout
) -> Iterator[str]:
    """One slip in a long name is refused; a header that only resembles a name gets a warning."""
    for header in spare:
        stems = [key(header), *(stem for stem, _, _ in _readings(header))]
        if any(stem in _OTHER_WORDS for stem in stems):
            continue
        words = {key(word) for word in _WORD_BREAK.split(header[:_LONGEST_HEADER])}
        for name in (name for name in absent if len(name) > 2):
            question = f"{where}: column '{header}' is unknown; did you mean '{name}'?"
            if len(name) > 4 and any(_one_slip_apart(stem, key(name)) for stem in stems):
                raise InputError(f"{question} If so, {_mend(name, layout)}; if not, rename it")
            # A quantity that is overlooked changes the results, so its synonyms count too.
            synonyms = layout.fields[name].synonyms.split() if layout.kind(name) else []
            if any(
                w in words or get_close_matches(w, stems, cutoff=0.8) for w in map(key, [name, *synonyms])
            ):
                yield f"{question} It is not used"
                break


def _one_slip_apart(a: str, b: str) -> bool:
    """Whether a letter was added, dropped, changed, or swapped with the next. Plurals are other words."""
    if a in (b, b + "s") or b == a + "s":
        return False
    i = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), min(len(a), len(b)))
    a, b = a[i:], b[i:]
    return a[1:] in (b, b[1:]) or a == b[1:] or (a[:2] == b[1::-1] and a[2:] == b[2:])


def choose(
    columns: Columns, fields: Mapping[str, Field], setting: str, allowed: Mapping[str, Field]
) -> dict[str, str]:
    """The entries of a `columns` setting that concern `fields`. Its keys may be synonyms, such as `lat`."""
    known, ours = Layout(allowed).spellings, Layout(fields).spellings
    for name in columns:
        if key(name) not in known:
            raise InputError(f"{setting}: unknown key '{name}'; {suggest(name, allowed)}")
    chosen = {}
    for name, wanted in columns.items():
        if isinstance(wanted, int) or re.fullmatch(r"#?[0-9]{1,4} *[(\[].*[)\]]|#[0-9]+", wanted):
            wanted = "#" + str(wanted).lstrip("#")
            if not (numbered := _NUMBERED.fullmatch(wanted)) or not int(numbered[1]):
                raise InputError(f"{setting}.{name}: columns are numbered from 1 to {limits.COLUMNS:,}")
        if key(name) in ours:
            chosen[ours[key(name)][0]] = wanted
    return chosen
