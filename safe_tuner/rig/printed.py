"""A trial's result, in all that its command printed."""

import re
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

from safe_tuner.storage import readings
from safe_tuner.storage.readings import Result
from safe_tuner.study.definition import Definition
from safe_tuner.study.errors import InputError
from safe_tuner.study.trial import Values

_DRESSING = re.compile(r"\x1b\[[\d;]*[A-Za-z]|[\0\ufeff]")  # colours, and what UTF-16 leaves
# As NAME=VALUE or as a key in quotes; after a bare colon, a number is more likely a count.
_FLAG = re.compile(
    r"""(?<![\w.])(?P<name>failed|aborted)
    (?:(?:["']?\s*:?=>?|["']\s*:)\s*["']?(?P<value>[\w.+-]*) | \s*:\s*["']?(?:true|yes)\b)
    | ^\W*(?:trial\W+(?:\d+\W+)?)?(?P<alone>failed|aborted)
      (?:[\s.!]*$|\s*[]:!-]\s+(?!false\b|no\s*$|none\b)[^\W\d])""",
    re.IGNORECASE | re.VERBOSE,
)


def flags_in(lines: Iterable[str], metrics: Collection[str]) -> tuple[Result, str]:
    """`failed` and `aborted`, wherever they stand; and a line in which one is neither yes nor no.

    The note is the first line with a flag, if that says more.
    """
    result, unclear = Result(), ""
    for line in map(_plain, lines):
        # Safe gains may be waiting for this, and most lines need no closer look.
        is_suspect = "failed" in (lower := line.lower()) or "aborted" in lower
        for found in _FLAG.finditer(line) if is_suspect else ():
            name, value = found["name"] or found["alone"], found["value"]
            said = True if value is None else readings.truth(value.rstrip("."))
            if name in metrics or said is False:
                continue
            if said is None:
                unclear = unclear or line.strip()[:200]
                continue
            setattr(result, name.lower(), True)
            result.note = result.note or ("" if found[0] == line.strip() else line.strip()[:300])
    return result, unclear


def bad_news_in(lines: Iterable[str], definition: Definition) -> Values:
    """The readings that break a limit, in lines that hold nothing but metrics."""
    found: Values = {}
    for line in map(_plain, lines):
        if any(name in line for name in definition.constraints):
            found |= breaking(_only_metrics(line, definition.metrics), definition)
    return found


def breaking(metrics: Mapping[str, Any], definition: Definition) -> Values:
    limits = definition.constraints
    numbers = {n: v for n, v in metrics.items() if n in limits and isinstance(v, int | float)}
    return {name: value for name, value in numbers.items() if limits[name].margin(value) < 0}


def result_in(output: str, metrics: Collection[str]) -> Result:
    """It is what was printed last. What came before is the command's own affair."""
    lines = _plain(output).strip().splitlines()
    if lines and lines[-1].endswith("}"):
        opening = [index for index, line in enumerate(lines) if line.startswith("{")]
        return readings.from_text("\n".join(lines[max(opening, default=-1) :]), metrics)
    words: list[str] = []
    for line in reversed(lines):
        more = readings.split(line, metrics) + words
        try:
            readings.from_words(more, metrics)
        except InputError as error:
            given = readings.pairs(words, metrics)
            # A line of progress may name what a later line gives anew.
            if any(_mentions(line, name) for name in {*metrics, "log"} - given.keys()):
                raise InputError(f"cannot read the line {line[:200]!r}: {error}") from None
            break
        words = more
    result = readings.from_words(words, metrics)
    missing = [name for name in metrics if name not in result.metrics]
    for line in (line for line in lines if any(name in line for name in missing)):
        if _only_metrics(line, metrics).keys() & missing:
            raise InputError(f"the result {line[:200]!r} is not what was printed last")
    return result


def remains_of(output: str, metrics: Collection[str]) -> Result:
    """Whatever can be read of a trial that went wrong or was ended: each metric's last value."""
    result = Result()
    for line in _plain(output).splitlines():
        named = [name for name in (*metrics, "log") if name in line]
        parts = readings.split(line, metrics) if named else []
        for part in [line] if named and line.startswith("{") else parts:
            with suppress(InputError):
                found = readings.from_text(part, metrics)
                result.metrics |= {n: v for n, v in found.metrics.items() if n in metrics}
                result.log = found.log or result.log
    with suppress(InputError):
        last = result_in(output, metrics)
        result.metrics, result.note = result.metrics | last.metrics, last.note
    return result


def _plain(text: str) -> str:
    return _DRESSING.sub("", text)


def _mentions(line: str, name: str) -> bool:
    return bool(re.search(rf"""(?<![\w.]){re.escape(name)}(\s*=|["']\s*:|\s*:\s*[-+.]?\d)""", line))


def _only_metrics(line: str, metrics: Collection[str]) -> dict[str, Any]:
    """Those of a line that holds nothing else. A line of progress has a time or a count."""
    with suppress(InputError):
        if (found := readings.from_text(line, metrics).metrics).keys() <= set(metrics):
            return found
    return {}
