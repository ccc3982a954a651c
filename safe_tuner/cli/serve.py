"""`serve`: a local page on a study."""

import os
import sys
import webbrowser
from argparse import Namespace

from safe_tuner.cli import words
from safe_tuner.storage.formats import optional
from safe_tuner.study.errors import InputError


def serve(options: Namespace) -> None:
    if not 0 <= options.port < 2**16:
        raise InputError(f"--port must be from 0 to 65535, not {options.port}")
    for module in ("flask", "plotly"):
        optional(module, "page", "the page")
    from safe_tuner.page.server import Server

    with Server(options.directory, options.port) as server:
        lines = ["Open this address. Whoever has it can change the study.", server.url]
        words.answer(
            options, {"url": server.url}, *lines, "Ctrl-C ends the page, and loses nothing."
        )
        sys.stdout.flush()
        if sys.stdout.isatty() and _has_a_desktop() and not options.no_browser:
            webbrowser.open(server.url)
        server.run()


def _has_a_desktop() -> bool:
    """Without one, a browser for terminals would take over this one."""
    return sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY"} & os.environ.keys())
