import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
import torch
from PIL import Image, ImageFilter

from deblur import Blur
from deblur.batch.job import Job
from deblur.files.images import SAMPLE, write_tensor
from deblur.ground.options import Options
from deblur.tuner.state.app import AppState

BROWSERS = ("chromium", "chromium-browser", "google-chrome")
FLAGS = ["--disable-gpu", "--disable-quic", "--disable-background-networking"]


@dataclass
class Server:
    address: str
    folder: Path
    image: Path
    pid: int

    @property
    def port(self):
        return urlsplit(self.address).port

    @property
    def path(self):
        return urlsplit(self.address).path


@pytest.fixture(scope="session")
def shaken(face, tmp_path_factory):
    path = tmp_path_factory.mktemp("shaken") / "shaken.png"
    blurred = Blur("motion:length=7,angle=30", face.shape[1:], boundary="reflect")(face)
    noise = torch.randn(face.shape, generator=torch.Generator().manual_seed(0))
    write_tensor(path, blurred + 0.004 * noise)
    return path


@pytest.fixture
def start(shaken, tmp_path, tmp_path_factory, monkeypatch):
    """The server's state without a server, in a working folder that holds ``a.png``."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(shaken, "a.png")
    states = []

    def started(image="a.png", kernel="motion:length=7,angle=30"):
        base = Job().with_options(Options(kernel=kernel))
        states.append(state := AppState(tmp_path_factory.mktemp("scratch"), base, print))
        state.take(state.opened(Path(image)))
        return state

    yield started
    for state in states:
        state.close()


@pytest.fixture(scope="session")
def large(tmp_path_factory):
    """Twelve megapixels, so soft that they are restored at a small scale, which is cheap.

    Its name would break careless quoting, and careless HTML.
    """
    path = tmp_path_factory.mktemp("tune") / "it's <b>a &amp; $HOME `face`.jpg"
    small = Image.open(SAMPLE).convert("L").crop((0, 0, 500, 375))
    soft = small.filter(ImageFilter.GaussianBlur(3)).resize((4000, 3000), Image.Resampling.BICUBIC)
    grain = np.random.default_rng(0).integers(0, 12, (3000, 4000), np.uint8)
    Image.fromarray(np.minimum(soft, 240) + grain).save(path, quality=85)
    return path


@pytest.fixture(scope="session")
def server(large, tmp_path_factory):
    """The real command. On Ctrl+C it must end in silence, and leave no temporary file."""
    scratch = tmp_path_factory.mktemp("scratch")
    command = [sys.executable, "-m", "deblur", "tune", large.name, "--no-browser"]
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TMPDIR", str(scratch))
        process = subprocess.Popen(
            [*command, "--kernel", "gaussian:sigma=24", "--max-megapixels", "12.5"],
            cwd=large.parent,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
    with process:
        try:
            address = process.stdout.readline().strip()
            assert address, process.stderr.read()
            yield Server(address, large.parent, large, process.pid)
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
