"""Recordings in ROS 1 bags, ROS 2 bags and MCAP files, read without ROS."""

import dataclasses
import re
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from safe_tuner.logs.layout import Channel, Layout
from safe_tuner.logs.recording import (
    Listed,
    Recording,
    Series,
    check_samples,
    naming_damage,
    no_such_channel,
)
from safe_tuner.storage import formats
from safe_tuner.storage.text import read_text
from safe_tuner.study.errors import InputError

SUFFIXES = {formats.ROS1: ".bag", formats.MCAP: ".mcap", formats.SQLITE: ".db3"}
_REMEDY = (
    ". If the recorder was killed, `ros2 bag reindex`, `mcap recover` or `rosbag reindex` "
    "saves what is there"
)
_MOST_ITEMS_LISTED = 16
_MOST_METADATA = 2**24  # bytes


def read(path: Path, layout: Layout) -> Recording:
    with naming_damage(_REMEDY), _opened(path, layout.messages) as bag:
        wanted = [_locate(bag, channel) for channel in layout.channels]
        connections = [c for c in bag.connections if c.topic in {topic for topic, _ in wanted}]
        for connection in connections:
            if connection.msgtype not in bag.typestore.fielddefs:
                raise InputError(
                    f"the bag does not define {connection.msgtype}, the type of "
                    f"{connection.topic}; name its .msg file under messages in [log]"
                )
            check_samples(connection.msgcount, connection.topic)
        samples: list[list[tuple[float, float]]] = [[] for _ in wanted]
        for connection, received, raw in bag.messages(connections):
            message = bag.deserialize(raw, connection.msgtype)
            for channel, (topic, field), found in zip(
                layout.channels, wanted, samples, strict=True
            ):
                # A joint that this message lacks may be in the topic's next.
                if topic == connection.topic and _is_number(value := _field(message, field)):
                    stamp = _stamp(message, channel) if channel.time else received
                    found.append(((stamp - bag.start_time) * 1e-9, float(value)))
        series = []
        for channel, (topic, _), found in zip(layout.channels, wanted, samples, strict=True):
            if not found and not any(c.msgcount for c in connections if c.topic == topic):
                raise InputError(f"the topic {topic} has no messages")
            if not found:
                raise no_such_channel(channel.source, _channels(bag, topic))
            times, values = np.array(found).T
            series.append(Series(times, values))
        return Recording(series, _lacks(path), remarks=_remarks(path))


def channels(path: Path, layout: Layout) -> list[Listed]:
    with naming_damage(_REMEDY), _opened(path, layout.messages) as bag:
        topics = {connection.topic for connection in bag.connections}
        return [Listed(n, n) for n in dict.fromkeys(_channels(bag)) if n not in topics]


def _lacks(path: Path) -> str:
    """What shows that one file of a ROS 2 bag does not hold the whole recording."""
    if path.is_dir():
        return ""
    folder = path.absolute().parent
    if (folder / "metadata.yaml").is_file():
        from ruamel.yaml import YAML  # It comes with rosbags.

        described = YAML(typ="safe").load(read_text(folder / "metadata.yaml", _MOST_METADATA))
        bag = (
            described.get("rosbag2_bagfile_information", {}) if isinstance(described, dict) else {}
        )
        names = [Path(name).name for name in bag.get("relative_file_paths", [])]
        if path.name in names and len(names) > 1:
            return f"it is one of the {len(names)} files of a split bag; give the folder, {folder}"
    elif re.fullmatch(rf"{re.escape(folder.name)}_\d+", path.stem) and path.suffix != ".bag":
        return "its bag has no metadata.yaml, so the recorder was killed or is still running"
    return ""


def _remarks(path: Path) -> list[str]:
    """`rosbag record --split` numbers its files after the date, and keeps no list of them."""
    is_part = re.search(r"\d{4}(-\d\d){5}_\d+\.bag$", path.name)
    return ["its name is that of one part of a split bag; the trial must lie within it"] * bool(
        is_part
    )


@contextmanager
def _opened(path: Path, messages: Sequence[Path]) -> Iterator[Any]:
    highlevel = formats.optional("rosbags.highlevel", "ros", "a bag")
    from rosbags.typesys import Stores, TypesysError, get_types_from_msg, get_typestore

    # Bags up to Humble carry no definitions of their types.
    store = get_typestore(Stores.ROS2_HUMBLE)
    for file in (file for entry in messages for file in _definitions(entry)):
        try:
            name = f"{file.absolute().parents[1].name}/msg/{file.stem}"
            store.register(get_types_from_msg(read_text(file, 2**20), name))
        except TypesysError as error:
            raise InputError(f"cannot use {file}: {str(error)[:200]}") from None
    with ExitStack() as stack:
        if path.is_dir() and not (path / "metadata.yaml").exists():
            if not any(file.suffix in (".db3", ".mcap") for file in path.iterdir()):
                raise InputError("it is a folder, and not that of a ROS 2 bag")
            raise InputError(f"it is cut off, or still recording: it has no metadata.yaml{_REMEDY}")
        suffix = "" if path.is_dir() else SUFFIXES[formats.kind_of(path)]
        if path.suffix != suffix and (suffix or path.suffix == ".bag"):  # rosbags goes by the name.
            link = Path(stack.enter_context(tempfile.TemporaryDirectory())) / f"log{suffix}"
            link.symlink_to(path.absolute())
            path = link
        try:
            bag = stack.enter_context(highlevel.AnyReader([path], default_typestore=store))
        except highlevel.AnyReaderError as error:
            if "Profile is not ros2" in str(error):
                raise InputError("it is an MCAP file, but not of ROS 2 messages") from None
            raise
        missing = store.fielddefs.keys() - bag.typestore.fielddefs.keys()
        if bag.is2:
            bag.typestore.register({name: store.fielddefs[name] for name in missing})
        yield bag


def _definitions(entry: Path) -> list[Path]:
    return sorted(entry.rglob("*.msg")) if entry.is_dir() else [entry]


def _locate(bag: Any, channel: Channel) -> tuple[str, list[str]]:
    """The topic, and the way to the number within its messages."""
    name = "/" + str(channel.source).lstrip("/")
    for topic in sorted({connection.topic for connection in bag.connections}, key=len)[::-1]:
        if found := re.fullmatch(rf"/{re.escape(topic.lstrip('/'))}([./].*)?", name):
            return topic, _steps(found[1] or "data")
    raise no_such_channel(channel.source, _channels(bag))


def _steps(field: str) -> list[str]:
    return [inner or plain for inner, plain in re.findall(r"\[([^\]]+)\]|([^./\[\]]+)", field)]


def _field(message: Any, steps: Sequence[str]) -> Any:
    """None where the message has no such field. A list is indexed by number, or by joint."""
    value = message
    names: list[str] = []
    for step in steps:
        if dataclasses.is_dataclass(value):
            names = _names_in(value) or names
            value = None if step.startswith("_") else getattr(value, step, None)
        elif isinstance(value, list | np.ndarray):
            index = int(step) if step.isdigit() else names.index(step) if step in names else -1
            value = value[index] if 0 <= index < len(value) else None
        else:
            return None
    return value


def _names_in(message: Any) -> list[str]:
    """As in JointState and its kin, where one list names the entries of the others."""
    lists = (getattr(message, field, None) for field in ("name", "joint_names", "dof_names"))
    return next((names for names in lists if isinstance(names, list)), [])


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number | np.bool_)


def _stamp(message: Any, channel: Channel) -> int:
    stamp = _field(message, _steps(str(channel.time[0])))
    if not hasattr(stamp, "nanosec"):
        raise InputError(
            f"the messages of {channel.source!r} have no time stamp {channel.time[0]!r}; "
            "without time in [log], the times of recording are used"
        )
    return stamp.sec * 10**9 + stamp.nanosec


def _channels(bag: Any, only: str | None = None) -> Iterator[str]:
    for connection in bag.connections:
        if only not in (None, connection.topic):
            continue
        try:
            _, _, raw = next(iter(bag.messages([connection])))
            names = list(
                _numbers_in(bag.deserialize(raw, connection.msgtype), connection.topic, [])
            )
        except Exception:  # It is empty, or of an unknown type: its name still helps.
            names = []
        yield from names or [connection.topic]


def _numbers_in(value: Any, name: str, names: list[str]) -> Iterator[str]:
    if _is_number(value):
        yield name
    elif dataclasses.is_dataclass(value):
        for field in dataclasses.fields(value):
            if (
                field.name != "header"
                and not field.name.startswith("_")
                and not field.name.isupper()
            ):
                inner = getattr(value, field.name)
                yield from _numbers_in(inner, f"{name}.{field.name}", _names_in(value) or names)
    elif isinstance(value, list | np.ndarray):
        for index, item in enumerate(value[:_MOST_ITEMS_LISTED]):
            label = names[index] if len(names) == len(value) else index
            yield from _numbers_in(item, f"{name}[{label}]", names)
