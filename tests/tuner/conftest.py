import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import pytest
import torch

from deblur import Blur
from deblur.files.images import write_tensor

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@dataclass
class Server:
    address: str
    folder: Path
    image: Path

    @property
    def port(self):
        return urlsplit(self.address).port

    @property
    def path(self):
        return urlsplit(self.address).path


@pytest.fixture(scope="session")
def shaken(face, tmp_path_factory):
    """Its name would break careless quoting, and careless HTML."""
    path = tmp_path_factory.mktemp("tune") / "it's <b>a &amp; $HOME `face`.png"
    blurred = Blur("motion:length=7,angle=30", face.shape[1:], boundary="reflect")(face)
    noise = torch.randn(face.shape, generator=torch.Generator().manual_seed(0))
    write_tensor(path, blurred + 0.004 * noise)
    return path


@pytest.fixture(scope="session")
def server(shaken, tmp_path_factory):
    """The real command. On Ctrl+C it must end in silence, and leave no temporary file."""
    scratch = tmp_path_factory.mktemp("scratch")
    command = [sys.executable, "-m", "deblur", "tune", shaken.name, "--no-browser"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(scratch))
        process = subprocess.Popen(
            [*command, "--max-megapixels", "0.3"],
            cwd=shaken.parent,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
    with process:
        try:
            address = process.stdout.readline().strip()
            assert address, process.stderr.read()
            yield Server(address, shaken.parent, shaken)
            process.send_signal(signal.SIGINT)
            assert process.communicate(timeout=60)[1] == ""
            assert process.returncode == 0
            assert list(scratch.glob("deblur-tune-*")) == []
        finally:
            process.kill()


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = next(filter(None, map(shutil.which, BROWSERS)), None)
    if program is None:
        pytest.skip(f"no browser: none of {', '.join(BROWSERS)} is on the path")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program, args=FLAGS)
