"""All that a file holds, before anybody has said what its channels mean."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from safe_tuner.logs import readers
from safe_tuner.logs.layout import Layout, Source
from safe_tuner.logs.recording import Listed, Series, no_such_channel
from safe_tuner.storage.table import key
from safe_tuner.study.errors import InputError


@dataclass(frozen=True)
class Contents:
    """`options` holds the keys of a `[log]` table that say how the file is written."""

    path: Path
    options: Mapping[str, Any]
    channels: Sequence[Listed]

    @classmethod
    def of(cls, path: Path, options: Mapping[str, Any]) -> "Contents":
        layout = Layout.from_table({**options, "signals": {"any": 1}})
        return cls(path, options, readers.reader_for(path).channels(path, layout))

    @property
    def is_stamped(self) -> bool:
        """Whether every sample comes with its time."""
        return readers.reader_for(self.path) in readers.STAMPED

    def named(self, given: Source) -> Listed:
        """By its name, however that is spelt, or else by its number from 1."""
        text = str(given)
        tests: list[Callable[[Listed], bool]] = [
            lambda each: each.source == given,
            lambda each: key(text) in (key(str(each.source)), key(each.label)),
            lambda each: str(each.source) == f"*.{text.partition('.')[2]}",
        ]
        for test in tests:
            if len(found := list(filter(test, self.channels))) == 1:
                return found[0]
        if text.isdecimal() and len(text) < 9 and 1 <= int(text) <= len(self.channels):
            return self.channels[int(text) - 1]
        raise no_such_channel(given, [str(each.source) for each in self.channels])

    def samples(
        self, wanted: Sequence[Listed], time: Sequence[Source] = ()
    ) -> tuple[dict[Listed, Series], dict[Listed, InputError]]:
        """Those that can be read, and what is wrong with the others.

        Without a `time` or stamps, the times count the rows, and only the usual length is kept.
        """
        faults: dict[Listed, InputError] = {}
        try:
            found = dict(zip(wanted, self._read(wanted, time), strict=True))
        except InputError:  # A column that nobody needs must not stand in the way.
            found = {}
            for channel in wanted:
                try:
                    (found[channel],) = self._read([channel], time)
                except InputError as error:
                    faults[channel] = error
            if not found:
                raise
        if self.is_stamped:
            return found, faults
        lengths = Counter(len(series.values) for series in found.values())
        usual = max(lengths, key=lambda length: length * lengths[length])
        return {c: series for c, series in found.items() if len(series.values) == usual}, faults

    def _read(self, wanted: Sequence[Listed], time: Sequence[Source]) -> list[Series]:
        signals = {f"signal {index}": each.source for index, each in enumerate(wanted)}
        table = {**self.options, "signals": signals, "time": list(time), "period": 1.0}
        return readers.reader_for(self.path).read(self.path, Layout.from_table(table)).series
