"""Recordings in PX4's ULog files."""

import io
import re
import struct
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.logs.layout import Layout
from safe_tuner.logs.recording import (
    Listed,
    Recording,
    Series,
    check_samples,
    naming_damage,
    no_such_channel,
)
from safe_tuner.storage.formats import optional
from safe_tuner.study.errors import InputError

MOST_BYTES = 2**30
_HEADER_BYTES = 16
_NAME = re.compile(r"(?P<topic>[^.:/]*)(?::(?P<instance>\d+))?[./]?(?P<field>.*)", re.DOTALL)


def read(path: Path, layout: Layout) -> Recording:
    wanted = [_NAME.findall(str(channel.source))[0] for channel in layout.channels]
    log = _load(path, [topic for topic, _, _ in wanted])
    topics = {(data.name, data.multi_id): data.data for data in log.data_list}
    series = []
    for channel, (topic, instance, field) in zip(layout.channels, wanted, strict=True):
        fields = topics.get((topic, int(instance or 0)), {})
        time = str(channel.time[0]) if channel.time else "timestamp"
        if field not in fields:
            raise no_such_channel(channel.source, _channels(_load(path, None)))
        if time not in fields:
            raise InputError(f"the topic {topic} has no time {time!r}")
        check_samples(len(fields[field]), topic)
        series.append(Series(fields[time] * 1e-6, np.asarray(fields[field], dtype=float)))
    dropouts = [(each.timestamp * 1e-6, each.duration * 1e-3) for each in log.dropouts]
    if log.file_corruption:
        return Recording(series, "parts of it are damaged", dropouts)
    # What is appended after a crash of the autopilot may follow half a message.
    is_whole = log.has_data_appended or _ends_between_messages(path)
    return Recording(series, "" if is_whole else "it stops in the middle of a message", dropouts)


def channels(path: Path, layout: Layout) -> list[Listed]:
    return [Listed(name, name) for name in _channels(_load(path, None))]


def _load(path: Path, topics: list[str] | None) -> Any:
    if path.stat().st_size > MOST_BYTES:
        raise InputError(f"it is too large; at most {MOST_BYTES // 2**20} MB are supported")
    pyulog = optional("pyulog", "px4", "a ULog file")
    with naming_damage(), redirect_stdout(io.StringIO()), path.open("rb") as file:  # It prints.
        return pyulog.ULog(file, topics)


def _ends_between_messages(path: Path) -> bool:
    """pyulog passes over a torn end in silence. A message is its length, its type and its body."""
    size, position = path.stat().st_size, _HEADER_BYTES
    with path.open("rb") as file:
        while position + 3 <= size:
            file.seek(position)
            position += 3 + struct.unpack("<H", file.read(2))[0]
    return position == size


def _channels(log: Any) -> list[str]:
    return [
        f"{data.name}{f':{data.multi_id}' if data.multi_id else ''}.{field}"
        for data in log.data_list
        for field in data.data
        if not field.startswith(("timestamp", "_padding"))
    ]
