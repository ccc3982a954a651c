"""The page's server, on a loopback port of its own."""

import http.client
import json
import socket
import sys
import threading
from urllib.parse import parse_qs, urlencode, urlsplit

import pytest

pytest.importorskip("flask")

from safe_tuner.page import guard
from safe_tuner.page.routes import _OF_A_STUDY, _OF_THE_DESK
from safe_tuner.page.server import Server
from safe_tuner.suggestion import example_log


@pytest.fixture
def send(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(guard, "MOST_UPLOAD_BYTES", 100_000)
    with Server(None) as server:
        threading.Thread(target=server.run, daemon=True).start()
        address = urlsplit(server.url)

        def request(path, arguments=None, body=None, method="POST", **headers):
            given = {guard.TOKEN_HEADER: request.token} | headers
            query = (
                "" if arguments is None else "?" + urlencode({"arguments": json.dumps(arguments)})
            )
            connection = http.client.HTTPConnection(address.hostname, address.port, timeout=60)
            connection.request(method, path + query, body, {k: v for k, v in given.items() if v})
            with connection.getresponse() as response:
                return response.status, response.read().decode(), response.headers

        request.token, request.port = parse_qs(address.query)["token"][0], address.port
        request.bound = server._server.socket.getsockname()[0]
        yield request
        server.stop()


def test_it_listens_on_loopback_and_its_page_may_load_nothing_from_elsewhere(send):
    status, page, headers = send(f"/?token={send.token}", method="GET")
    assert send.bound == "127.0.0.1" and status == 200 and "//" not in page
    assert "default-src 'none'; script-src 'self'" in headers["Content-Security-Policy"]


@pytest.mark.parametrize("token", ["", "wrong", "é"])
def test_every_call_needs_the_token(send, token):
    headers = {guard.TOKEN_HEADER: token}
    assert {send(f"/api/{name}", **headers)[0] for name in _OF_THE_DESK | _OF_A_STUDY} == {403}
    assert send("/api/progress", method="GET", **headers)[0] == 403
    assert send("/?" + urlencode({"token": token}), method="GET")[0] == 403


def test_other_hosts_and_origins_are_refused_even_with_the_token(send):
    for header in (
        {"Host": f"example.test:{send.port}"},
        {"Origin": "http://example.test"},
        {"Origin": "null"},
        {"Origin": f"http://127.0.0.1:{send.port + 1}"},
    ):
        assert send("/api/latest", **header)[0] == 403
    assert send("/api/latest", Origin=f"http://127.0.0.1:{send.port}")[0] == 200
    assert send("/api/latest", Host=f"localhost:{send.port}")[0] == 200


def test_an_upload_is_limited(send):
    status, answer, _ = send("/api/examine", body=b"1,2\n" * 30_000)
    assert status == 413 and "too large" in answer


def test_no_request_can_name_a_path(send, tmp_path):
    (secret := tmp_path / "secret.csv").write_bytes(example_log())
    for key in ("log", "directory", "messages"):
        assert send("/api/suggest", {key: str(secret)}, example_log())[0] == 400
    assert "is empty" in send("/api/examine", {"name": str(secret)})[1]
    for path in (
        "/static/../routes.py",
        "/static/%2e%2e/routes.py",
        f"/static/../../../../..{secret}",
    ):
        assert send(path, method="GET")[0] in (403, 404)
    assert send("/api/suggest", {"name": "../../out/x.csv"}, example_log())[0] == 200
    assert sorted(path.name for path in tmp_path.iterdir()) == ["runs", "secret.csv"]


@pytest.mark.parametrize("arguments", [[], {"window": 3}, {"period": "x"}, {"name": 7, "time": []}])
def test_odd_arguments_get_an_error_and_the_page_goes_on(send, arguments):
    assert send("/api/examine", arguments, example_log())[0] == 400
    assert send("/api/examine", {}, example_log())[0] == 200


def test_serve_names_what_keeps_it_from_starting(cli, monkeypatch, tmp_path):
    (tmp_path / "log.csv").touch()
    assert "is a file" in cli("serve", "log.csv", status=2).err
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot listen" in cli("serve", "--port", taken.getsockname()[1], status=2).err
    monkeypatch.setitem(sys.modules, "plotly", None)
    assert 'pip install ".[page]"' in cli("serve", status=2).err


def test_each_tab_keeps_to_its_own_study(send):
    def result(*request):
        return json.loads(send(*request)[1])["result"]

    first, second = (result("/api/suggest", {"name": name}, example_log()) for name in "ab")
    assert result("/api/latest")["study"] == second["study"]
    assert result("/api/tell", {"study": first["study"], "trial": 2, "failed": True}) == "failed"
    overviews = [result("/api/overview", {"study": each["study"]}) for each in (first, second)]
    assert [(each["title"], len(each["trials"])) for each in overviews] == [("a", 2), ("b", 1)]
    assert send("/api/tell", {"study": "runs/b", "trial": 2, "failed": True})[0] == 400
