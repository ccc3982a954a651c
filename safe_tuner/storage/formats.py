"""What kind of file this is, by its content, and the optional libraries that read some kinds."""

import re
import zipfile
from importlib import import_module
from pathlib import Path
from typing import Any

from safe_tuner.study.errors import InputError

TEXT, XLSX, MATLAB, ULOG = "text", "an xlsx workbook", "a MATLAB file", "a PX4 ULog file"
ROS1, MCAP, SQLITE = "a ROS 1 bag", "an MCAP file", "an SQLite database"
FOLDER, PARQUET = "a folder", "a Parquet file"
_SIGNATURES = {
    b"MATLAB 5.0 MAT": MATLAB,
    b"MATLAB 7.3 MAT": MATLAB,
    b"ULog\x01\x12\x35": ULOG,
    b"#ROSBAG V": ROS1,
    b"\x89MCAP": MCAP,
    b"SQLite format 3": SQLITE,
    b"\xd0\xcf\x11\xe0": "an old Excel workbook (xls), or one with a password",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy file",
    b"\x80\x04\x95": "a Python pickle",
    b"\x80\x05\x95": "a Python pickle",
    b"\x1f\x8b": "a gzip archive",
    b"\x28\xb5\x2f\xfd": "a Zstandard archive",
    b"PAR1\x15": PARQUET,
    b"ARROW1": "an Arrow file",
    b"TDSm": "a TDMS file",
    b"MDF     ": "an MDF file",
    b"\x89PNG": "a picture",
    b"\xff\xd8\xff": "a picture",
    b"%PDF-": "a PDF file",
}
_TEXT_OPENINGS = {
    r'\{\s*["}]|\[\s*([\[{"]|-?[\d.]+\s*,)': "JSON",
    r"(?i)<(\?xml|!doctype|html|table)": "XML or HTML",
}


def kind_of(path: Path) -> str:
    """One of the constants above, or another format's name, to be used in a sentence."""
    if path.is_dir():
        return FOLDER
    if path.exists() and not path.is_file():  # A pipe can be read only once.
        return TEXT
    try:
        with path.open("rb") as file:
            head = file.read(512)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if head.startswith(b"PK\x03\x04"):
        return _kind_of_archive(path)
    for signature, kind in _SIGNATURES.items():
        if head.startswith(signature):
            return kind
    opening = head.replace(b"\0", b"").decode("ascii", "ignore").lstrip()
    return next((k for start, k in _TEXT_OPENINGS.items() if re.match(start, opening)), TEXT)


def _kind_of_archive(path: Path) -> str:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return "a workbook or archive that is cut off or damaged"
    if "xl/workbook.xml" in names:
        return XLSX
    return "an OpenDocument file" if "content.xml" in names else "a zip archive"


def naming(path: Path, error: InputError) -> str:
    """The message, with the file's name in it once."""
    is_named = str(error).startswith((f"{path} ", f"cannot read {path}:"))
    return str(error) if is_named else f"{path}: {error}"


def optional(module: str, extra: str, purpose: str) -> Any:
    """The module, or a refusal with the command that installs it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs {module.partition(".")[0]}: run pip install ".[{extra}]" '
            "in the checkout"
        ) from None
