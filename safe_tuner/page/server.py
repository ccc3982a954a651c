"""The page's server, which only this machine can reach."""

import secrets
import socket
from pathlib import Path
from typing import Any, Self

from werkzeug.serving import WSGIRequestHandler, make_server

from safe_tuner import InputError
from safe_tuner.page.desk import Desk
from safe_tuner.page.guard import LOOPBACK, guard
from safe_tuner.page.routes import application


class Server:
    """Without a `directory`, each new study gets a new folder. A `port` of 0 is a free one."""

    def __init__(self, directory: Path | None, port: int = 0) -> None:
        app, token = application(Desk(directory)), secrets.token_urlsafe(24)
        try:
            listening = socket.create_server((LOOPBACK, port))
        except OSError as error:
            raise InputError(f"cannot listen on port {port}: {error.strerror}") from None
        with listening:
            port = listening.getsockname()[1]
            guard(app, token, port)
            self._server = make_server(
                LOOPBACK, port, app, threaded=True, request_handler=_Quiet, fd=listening.fileno()
            )
        self.url = f"http://{LOOPBACK}:{port}/?token={token}"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._server.server_close()

    def run(self) -> None:
        """Until Ctrl-C, or until another thread calls `stop`."""
        self._server.serve_forever()

    def stop(self) -> None:
        self._server.shutdown()


class _Quiet(WSGIRequestHandler):
    """A line for each request would bury the address, and repeat the token."""

    timeout = 60  # seconds, for a client that has fallen silent

    def log(self, *_: Any, **__: Any) -> None:
        pass
