import io

import numpy as np
import pytest
import skimage.data
from PIL import Image
from scipy import ndimage, signal

import deblur
from deblur.api.arrays import ArraySource
from deblur.diagnosis.blind.view import Survey
from deblur.diagnosis.defects.detect import Defects
from deblur.diagnosis.diagnose import diagnose
from deblur.files.given import loaded
from deblur.ground.options import Options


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
        best = signal.correlate(first, second).max()
        return best / np.linalg.norm(first) / np.linalg.norm(second)

    def psnr(self, image, scene):
        image = image / 255 if image.dtype == np.uint8 else image
        return -10 * np.log10(np.mean((image - scene) ** 2))


@pytest.fixture(scope="session")
def camera():
    return Camera()


@pytest.fixture(scope="session")
def hook():
    """A shake with no symmetry."""
    kernel, turn = np.zeros((15, 15)), np.linspace(0, 1, 200)
    np.add.at(kernel, (np.int_(2 + 10 * turn), np.int_(3 + 9 * np.sin(2.6 * turn**2))), 1 + turn)
    kernel = ndimage.gaussian_filter(kernel, 0.5)
    return kernel / kernel.sum()
