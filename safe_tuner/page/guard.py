"""Only the user's own browser may use the page, and no other site may use that browser for it."""

import hmac

from flask import Flask, Response, abort, request

LOOPBACK = "127.0.0.1"
MOST_UPLOAD_BYTES = 50 * 2**20
# The token travels in a header. A cookie would also go to every other server on this machine.
TOKEN_HEADER = "X-Safe-Tuner-Token"
_HEADERS = {
    # Plotly sets styles of its own, and draws a map as an image.
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; connect-src 'self'; "
    "style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; base-uri 'none'; "
    "form-action 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def guard(app: Flask, token: str, port: int) -> None:
    hosts = {f"{name}:{port}" for name in (LOOPBACK, "localhost")}
    app.config["MAX_CONTENT_LENGTH"] = MOST_UPLOAD_BYTES

    @app.before_request
    def refuse_strangers() -> None:
        # Another site's name can be made to lead here, and the browser then takes us for that site.
        if (host := request.headers.get("Host")) not in hosts:
            abort(403, "This page answers only at the address that `safe-tuner serve` printed.")
        if request.headers.get("Origin", f"http://{host}") != f"http://{host}":
            abort(403, "This page takes no requests from other sites.")
        if request.endpoint in ("static", "plotly"):  # The scripts are the same for everybody.
            return
        is_page = request.endpoint == "index"
        given = request.args.get("token") if is_page else request.headers.get(TOKEN_HEADER)
        if not hmac.compare_digest((given or "").encode(), token.encode()):
            abort(403, "The token is missing or wrong. Open the whole address that was printed.")

    @app.after_request
    def with_headers(response: Response) -> Response:
        response.headers.update(_HEADERS)
        return response
