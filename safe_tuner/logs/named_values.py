"""Lines of name=value or name:value among other text, as serial monitors write them."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from safe_tuner.logs.recording import check_samples, no_such_channel
from safe_tuner.storage.table import Table, key
from safe_tuner.storage.workbook import Rows
from safe_tuner.study.errors import InputError

STAMP = "timestamp"  # the name of the time with which a line begins
_LEAST_LINES = 5  # in which a name stands, to be a channel
_RARE = 0.1  # of the count of the most usual kind of line
_SAMPLED = 2**16  # characters, at each of three places
_LONGEST_LINE, _MOST_NAMES = 20_000, 1_000
_NUMBER = (
    r"[-+\u2212]?(?:\d++(?:[.,]\d++)?+|\.\d++)(?:e[-+]?\d++)?+(?!x[\da-f]|[.,:]\d)"
    r"|[-+]?(?:nan|inf)\b"
)
_TOKEN = re.compile(
    r"(?<![\w@.])(?P<name>(?:[^\W\d]|@)[\w@.\-]{0,80}+(?:\[[^\]\n]{0,20}\]|\([^)\n]{0,20}\))?+)"
    r"[ ]{0,8}+(?P<sign>[=:])[ \t]{0,16}+"
    rf"(?:(?P<value>{_NUMBER})(?:[ ]?/(?P<goal>{_NUMBER}))?)?",
    re.IGNORECASE,
)
# A serial monitor's or a logger's time of day, Klipper's "Stats 12.3:", or a kernel's "[ 12.3]".
_OPENING = re.compile(
    r"\[?(?P<moment>(?:\d{4}-\d\d-\d\d[T ])?\d\d?:\d\d:\d\d(?:[.,]\d+|:\d{3})?)"
    r"|(?:Stats |\[ *)(?P<seconds>\d+(?:\.\d+)?)[:\]]"
)
_WORDS_BEFORE = re.compile(r"(?:[^\W\d]\w* ){1,3}$")


class _Name(NamedTuple):
    """`section` is the last `name:` without a value before it, or else the words before it."""

    section: str
    own: str

    def __str__(self) -> str:
        return self.section + self.own


def are_in(text: str) -> bool:
    """Whether two names or more keep coming back, in a text that is no table of plain numbers."""
    places = {0, max(len(text) // 2 - _SAMPLED, 0), max(len(text) - _SAMPLED, 0)}
    for place in sorted(places, reverse=True):
        lines = text[place : place + _SAMPLED].split("\n")
        counts = Counter(name for line in lines for name in _values(line) if name.own != STAMP)
        if sum(count >= _LEAST_LINES for count in counts.values()) > 1:
            return not _is_table(lines)
    return False


def as_table(text: str, wanted: Sequence[str]) -> Table:
    """The `wanted` channels under just those headings, or else all that there are."""
    layouts = Counter(tuple(values) for _, values in _lines(text))
    counts = Counter[_Name]()
    for layout, count in layouts.items():
        counts.update(dict.fromkeys(layout, count))
    usual = [name for name, count in counts.items() if count >= _LEAST_LINES]
    if len(usual) > _MOST_NAMES:
        raise InputError(f"it has {len(usual)} names; at most {_MOST_NAMES} are supported")
    shared = Counter(key(name.own) for name in usual)
    headings = {name: name.own if shared[key(name.own)] == 1 else str(name) for name in usual}
    names = [_meant(heading, headings, counts) for heading in wanted] or usual
    return Table(0, list(wanted or headings.values()), _rows(text, names, layouts), ",")


def _is_table(lines: Sequence[str]) -> bool:
    """A table may have a column of remarks, such as "kp=2 ki=1"."""
    rows = [re.split(r"[,;\t]", line) for line in lines[1:-1] if line.strip()]
    bare = [sum(bool(re.fullmatch(r' *"?[-+.\de]+"? *', cell)) for cell in row) for row in rows]
    named = [len(_values(line)) for line in lines[1:-1] if line.strip()]
    return sum(bare) > sum(named)


def _meant(heading: str, headings: dict[_Name, str], every: Collection[_Name]) -> _Name:
    """A name that seldom comes can be a channel too: a set-point that is printed as it changes."""
    found = [name for name, own in headings.items() if heading in (own, str(name))]
    for names in (headings, every):
        found = found or [n for n in names if key(heading) in (key(n.own), key(str(n)))]
    if len(found) > 1:
        raise InputError(f"{heading!r} could be {' or '.join(repr(str(n)) for n in found[:8])}")
    if not found:
        raise no_such_channel(heading, headings.values())
    return found[0]


def _rows(text: str, names: Sequence[_Name], layouts: Counter[tuple[_Name, ...]]) -> Rows:
    """Lines are joined until a name comes again, since some firmware prints one value a line."""
    signals = {name for name in names if name.own != STAMP}
    kinds = Counter[frozenset[_Name]]()
    for layout, count in layouts.items():
        kinds[frozenset(signals.intersection(layout))] += count
    del kinds[frozenset()]
    least = _RARE * max(kinds.values(), default=0)
    regular = {name for kind, count in kinds.items() if count >= least for name in kind}
    leading: _Name | None = None
    first, row = 0, dict[_Name, str]()
    for line, values in _lines(text):
        here = frozenset(signals.intersection(values))
        # A remark that names a channel is no sample, and neither is a line that is torn.
        if not here or (kinds[here] < least and here <= regular):
            continue
        leading = leading or next((name for name in values if name in here & regular), None)
        if row.keys() & here or (leading in here and row.keys() & regular):
            yield first, [row.get(name, "") for name in names]
            row = {}
        first, row = first if row else line, values | row
    if row:
        yield first, [row.get(name, "") for name in names]


def _lines(text: str) -> Iterator[tuple[int, dict[_Name, str]]]:
    count, latest = 0, dict[_Name, str]()
    for number, line in enumerate(re.finditer(r".*\n|.+", text), 1):
        if values := _values(line[0]):
            name = next(reversed(values))
            if not line[0].endswith("\n") and len(values[name]) < len(latest.get(name, "")):
                return  # The text may stop in the middle of this number.
            check_samples(count := count + 1, "the file")
            latest |= values
            yield number, values


def _values(line: str) -> dict[_Name, str]:
    if len(line) > _LONGEST_LINE:
        return {}
    opening = _OPENING.match(line)
    section, after = "", opening.end() if opening else 0
    found: list[tuple[str, _Name, str]] = []
    for token in _TOKEN.finditer(line, after):
        if token["value"] is None:
            section = f"{token['name']}." if token["sign"] == ":" else section
        else:
            words = _WORDS_BEFORE.search(line[max(after, token.start() - 60) : token.start()])
            found.append((words[0] if words else "", _Name(section, token["name"]), token["value"]))
            if token["goal"]:  # Marlin's "T:199.5 /200"
                found.append(("", _Name(section, f"{token['name']}.target"), token["goal"]))
        after = token.end()
    counts = Counter(name for _, name, _ in found)
    values = {_Name(w, n.own) if counts[n] > 1 else n: value for w, n, value in found}
    if values and opening:
        values = {_Name("", STAMP): opening["moment"] or opening["seconds"]} | values
    return values
