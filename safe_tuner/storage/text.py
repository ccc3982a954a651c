"""Read text as people save it, and write it without ever leaving half a file."""

import codecs
import json
import math
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from safe_tuner.study.errors import InputError, StorageError

MOST_NESTING = 32
# Strings and comments, which are passed over, and the signs that nest or end a key.
_TOML_TOKENS = re.compile(
    r'"""(?:\\[\s\S]|[^\\"]|"(?!""))*+"{0,5}|"(?:\\.|[^\\"\n])*+"?'
    r"|'{3}(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#.*|[][{}.=,\n]"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, most_bytes: int, encoding: str | None = None) -> str:
    """Text that is not Unicode is read as Windows-1252, unless `encoding` names its code page."""
    try:
        with path.open("rb") as file:
            raw = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(raw) > most_bytes:
        raise InputError(f"{path} is too large; at most {most_bytes // 2**20} MB are supported")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text; save it as CSV")
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if not marked and raw[:400].count(0) > len(raw[:400]) / 4:
        marked = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    chosen = marked or encoding
    for name in [chosen] if chosen else ["utf-8", "cp1252"]:
        try:
            text = raw.decode(name)
        except LookupError:
            raise InputError(f"unknown encoding {name!r}") from None
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if raw.endswith(bytes(8)) and b"\0" not in raw.rstrip(b"\0"):
        raise InputError(f"{path} is cut off: it ends in zero bytes, as after a power failure")
    raise InputError(f"{path} is not text in {chosen or 'UTF-8 or Windows-1252'}; save it as UTF-8")


def parse_toml(text: str) -> dict[str, Any]:
    """`tomllib.loads`, which needs gigabytes for a long dotted key, behind a limit on nesting."""
    depth = dots = 0
    for token in _TOML_TOKENS.finditer(text):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        dots = dots + 1 if token[0] == "." else 0 if token[0] in ("=", ",", "\n") else dots
        if max(depth, dots) > MOST_NESTING:
            line = text.count("\n", 0, token.start()) + 1
            raise InputError(f"line {line} is nested more than {MOST_NESTING} levels deep")
    return tomllib.loads(text)


def as_json(answer: Any, indent: int | None = None) -> str:
    """Strict JSON, which any language reads: what is not finite becomes null."""
    return json.dumps(_finite(answer), indent=indent, allow_nan=False)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8", "backslashreplace"))


def write_bytes(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise StorageError(f"cannot write {path}: {error.strerror}") from error
