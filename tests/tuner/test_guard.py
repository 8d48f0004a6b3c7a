import sys
from contextlib import closing
from http.client import HTTPConnection

import psutil
import pytest

SOCKET = "_nicegui_ws/socket.io/?EIO=4&transport=websocket"
UPGRADE = {
    "Connection": "Upgrade",
    "Upgrade": "websocket",
    "Sec-WebSocket-Version": "13",
    "Sec-WebSocket-Key": "AAAAAAAAAAAAAAAAAAAAAA==",
}


def ask(server, path, headers=(), method="GET", body=None):
    with closing(HTTPConnection("127.0.0.1", server.port, timeout=60)) as connection:
        connection.request(method, path, body, dict(headers))
        with connection.getresponse() as reply:
            return reply.status, reply.read().decode(errors="replace")


@pytest.mark.parametrize(
    ("method", "route", "headers", "welcome"),
    [("GET", "", {}, 200), ("GET", SOCKET, UPGRADE, 101), ("PUT", "upload?name=empty", {}, 400)],
    ids=["page", "websocket", "upload"],
)
def test_only_the_printed_address_is_answered(server, method, route, headers, welcome):
    def status(path=server.path, **more):
        return ask(server, path + route, headers | more, method)[0]

    own = f"127.0.0.1:{server.port}"
    assert status() == status(Origin=f"http://{own}") == welcome
    assert status(Host=f"localhost:{server.port}") == welcome
    for path in ("/", server.path[:-2] + "/", server.path[:-1] + "0/", "/%C3%A9/"):
        assert status(path) == 403
    for host in (f"example.test:{server.port}", "127.0.0.1", f"{own}.example.test"):
        assert status(Host=host) == status(Host=host, Origin=f"http://{host}") == 403
    for origin in ("http://example.test", "null", "http://127.0.0.1", f"https://{own}"):
        assert status(Origin=origin) == 403


def test_no_file_is_served(server):
    (server.folder / "private.txt").write_text("not for the page")
    for route in ("private.txt", "../private.txt", "%2e%2e/private.txt", str(server.folder)[1:]):
        status, text = ask(server, server.path + route)
        assert status == 404
        assert "not for the page" not in text


def test_an_upload_is_refused_from_its_length(server):
    status, text = ask(
        server, server.path + "upload?name=a.png", {"Content-Length": "500000000"}, "PUT"
    )
    assert status == 400
    assert "limit of 12.5 megapixels" in text


def test_an_upload_keeps_only_the_last_part_of_its_name(server):
    status, text = ask(server, server.path + "upload?name=../../a.png", method="PUT", body=b"text")
    assert status == 400
    assert text.startswith("a.png: it is not an image")


def test_it_listens_on_the_loopback_alone(server):
    sockets = psutil.Process(server.pid).net_connections()
    assert [each.laddr for each in sockets if each.status == "LISTEN"] == [
        ("127.0.0.1", server.port)
    ]


def test_mistakes_get_one_line(cli, server, photo, monkeypatch):
    assert cli("tune", "absent.png").refused("there is no image absent.png")
    assert cli("tune", photo, "--kernel", "disk:r=1").refused("cannot read kernel")
    assert cli("tune", photo, "--max-megapixels", "0.001").refused("above the limit")
    assert cli("tune", photo, "--port", server.port).refused(f"port {server.port}", "--port")
    monkeypatch.setitem(sys.modules, "nicegui", None)
    assert cli("tune").refused("tune extra", "pip install")
