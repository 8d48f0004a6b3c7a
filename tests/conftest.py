import io
import os
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import settings
from PIL import Image
from scipy import ndimage
from scipy.signal import correlate

import deblur
from deblur.api.arrays import ArraySource
from deblur.cli.app import main
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.defects.detect import Defects
from deblur.diagnosis.diagnose import diagnose
from deblur.files.given import loaded
from deblur.files.images import read_pages
from deblur.ground.options import Options
from deblur.ground.process import favour_speed

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]

# A shell's background job ignores Ctrl+C, which some tests must press.
signal.signal(signal.SIGINT, signal.default_int_handler)

if "PYTEST_XDIST_WORKER" in os.environ:  # Each core already has a process.
    favour_speed()
    torch.set_num_threads(1)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Before the workers import NumPy, whose idle threads would spin on each other's cores."""
    os.environ.update(OMP_NUM_THREADS="1", OMP_WAIT_POLICY="passive")


def pytest_collection_modifyitems(items):
    """The browser's tests take longest and cannot be split, so they must not start last."""
    items.sort(key=lambda item: item.path.name != "test_page.py")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(scope="session")
def astronaut():
    pixels = np.array(Image.open(ROOT / "data/astronaut.png"))
    return torch.from_numpy(pixels).permute(2, 0, 1).contiguous() / 255


@pytest.fixture(scope="session")
def face(astronaut):
    return astronaut[:, 60:156, 170:274].contiguous()


@pytest.fixture
def photo(tmp_path, face):
    path = tmp_path / "photo.png"
    Image.fromarray((face[:, :40, :48] * 255).round().byte().permute(1, 2, 0).numpy()).save(path)
    return path


@dataclass
class Ran:
    status: int
    out: str
    err: str

    def refused(self, *words):
        """One line on standard error that holds `words`, and exit status 2."""
        assert self.status == 2, self
        assert len(self.err.splitlines()) == 1, self.err
        return all(word in self.err for word in words)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Ran(stop.value.code, *capsys.readouterr())

    return run


@pytest.fixture
def python():
    """Run a fresh interpreter that has no help in finding the package."""

    def run(*arguments, cwd=ROOT):
        environment = {key: value for key, value in os.environ.items() if key != "PYTHONPATH"}
        command = [sys.executable, *map(str, arguments)]
        done = subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True)
        return Ran(done.returncode, done.stdout, done.stderr)

    return run


@pytest.fixture
def album(tmp_path, face):
    for index, name in enumerate(
        ["a.png", "b.jpg", "c.tif", "trip/a.png", "trip/d.png", "trip/e.png"]
    ):
        path = tmp_path / "album" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray((face[0, index : 40 + index] * 255).byte().numpy()).save(path)
    (tmp_path / "album/notes.txt").write_text("not an image")
    return tmp_path / "album"


@pytest.fixture
def contents():
    return _contents


def _contents(folder):
    files = [
        path for path in folder.rglob("*") if path.is_file() and path.suffix not in ("", ".txt")
    ]
    return {path.relative_to(folder).as_posix(): read_pages(path)[0].pixels for path in files}


class Camera:
    """Photographs made with scipy and Pillow alone, as arrays."""

    scene = skimage.data.astronaut()[20:180, 140:300] / 255
    grey = scene.mean(2)

    def blur(self, scene, kernel):
        kernel = deblur.load_kernel(kernel).numpy() if isinstance(kernel, str) else kernel
        return ndimage.convolve(scene, kernel if scene.ndim == 2 else kernel[..., None])

    def noise(self, shape, deviation=0.005):
        return np.random.default_rng(0).normal(0, deviation, shape)

    def rounded(self, image):
        return (255 * image.clip(0, 1)).round().astype(np.uint8)

    def shoot(self, scene, kernel):
        return self.rounded(self.blur(scene, kernel) + self.noise(scene.shape))

    def jpeg(self, pixels, quality):
        Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=quality)
        return np.array(Image.open(file))

    def diagnose(self, image, kernel, **options):
        raster = ArraySource(image).first()
        return diagnose(raster, loaded(Options(kernel=kernel, **options)))

    def survey(self, grey):
        raster = ArraySource(grey).first()
        return Survey(Defects.of(raster, None, None).under(None).observation, raster.whole)

    def likeness(self, first, second):
        first, second = np.asarray(first), np.asarray(second)
        best = correlate(first, second).max()
        return best / np.linalg.norm(first) / np.linalg.norm(second)

    def psnr(self, image, scene):
        image = image / 255 if image.dtype == np.uint8 else image
        return -10 * np.log10(np.mean((image - scene) ** 2))


@pytest.fixture(scope="session")
def camera():
    return Camera()
