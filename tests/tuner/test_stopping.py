"""A dropped picture does not outlive the server."""

import os
import pty
import subprocess
import sys
import tempfile
from http.client import HTTPConnection
from urllib.parse import urlsplit

from deblur.tuner.state.scratch import temporary_folder

ON_A_TERMINAL = """
import os, signal, sys
os.login_tty(0)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
from deblur.cli.app import main
main(["tune", "--no-browser"])
"""


def test_dropped_files_go_when_the_terminal_closes(photo, tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    window, terminal = pty.openpty()
    environment = os.environ | {"TMPDIR": str(scratch)}
    with subprocess.Popen(
        [sys.executable, "-c", ON_A_TERMINAL], stdin=terminal, env=environment
    ) as process:
        try:
            os.close(terminal)
            with open(window) as screen:
                address = urlsplit(screen.readline().strip())
                browser = HTTPConnection(address.netloc)
                browser.request("PUT", f"{address.path}upload?name=mine.png", photo.read_bytes())
                assert browser.getresponse().status == 204
                browser.close()
                assert len(list(scratch.rglob("mine.png"))) == 1
            process.wait(60)
        finally:
            process.kill()
    assert list(scratch.glob("deblur-tune-*")) == []


def test_the_next_server_clears_up_after_a_killed_one_but_not_a_living_one(tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    with temporary_folder() as living:
        (living / "mine.png").touch()
        (killed := tmp_path / "deblur-tune-killed").mkdir()
        for path in living.iterdir():
            (killed / path.name).touch()
        with temporary_folder():
            assert ((living / "mine.png").exists(), killed.exists()) == (True, False)
