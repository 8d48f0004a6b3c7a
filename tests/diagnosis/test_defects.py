import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

import deblur
from deblur.diagnosis.bitmap import Bitmap

LINE, DISK = "motion:length=15,angle=30", "disk:radius=4"
DOWN, ALONG = np.mgrid[:160, :160]
# Defects are found before the noise and the kernel are tried, which this leaves out.
UNTRIED = {"noise": 0.005, "linear": False, "effort": "quick"}
BORDERS = {
    "letterbox": (DOWN < 21) | (DOWN > 140),
    "hairline": (DOWN < 1) | (ALONG < 1),
    "turned": ndimage.rotate(np.ones((160, 160)), 10, reshape=False, order=0) == 0,
    "field stop": np.hypot(DOWN - 80, ALONG - 80) > 76,
}


def whole(bitmap):
    return bitmap.read(tuple(map(range, bitmap.shape)))


def stamped(pixels, place, text, size, **style):
    image = Image.fromarray(pixels)
    ImageDraw.Draw(image).text(place, text, font=ImageFont.load_default(size), **style)
    return np.array(image)


@given(st.integers(1, 30), st.integers(1, 30), st.integers(0, 29), st.integers(0, 29))
def test_a_bitmap_holds_what_was_added(height, width, top, left):
    expected, bitmap = np.zeros((60, 61), bool), Bitmap((60, 61))
    mask = np.random.default_rng(top).random((height, width)) < 0.5
    expected[top : top + height, left : left + width] = mask
    bitmap.add((range(top, top + height), range(left, left + width)), mask)
    assert bitmap.count() == mask.sum()
    np.testing.assert_array_equal(bitmap.read((range(60), range(-3, 58))), np.roll(expected, 3, 1))


@pytest.mark.parametrize("value", [0, 255])
@pytest.mark.parametrize("kind", BORDERS)
def test_borders_are_found_exactly(camera, kind, value):
    image = np.where(BORDERS[kind], np.uint8(value), camera.shoot(0.1 + 0.7 * camera.grey, DISK))
    kept = whole(camera.diagnose(image, DISK, **UNTRIED).untouched)
    np.testing.assert_array_equal(kept, BORDERS[kind])


def test_a_border_survives_jpeg_and_a_caption(camera):
    image = np.where(BORDERS["letterbox"], np.uint8(0), camera.shoot(0.2 + 0.7 * camera.grey, DISK))
    image = camera.jpeg(stamped(image, (10, 147), "Figure 3", 10, fill=255), 85)
    kept = whole(camera.diagnose(image, DISK, **UNTRIED).untouched)
    assert kept[BORDERS["letterbox"]].mean() > 0.99
    assert not kept[25:135].any()


@pytest.mark.parametrize("value", [0, 1])
def test_a_flat_ground_that_was_blurred_is_no_border(camera, value):
    scene = np.pad(camera.grey[30:130, 30:130], 30, constant_values=value)
    assert not camera.diagnose(camera.rounded(camera.blur(scene, LINE)), LINE, **UNTRIED).untouched


@pytest.fixture(scope="module")
def unspoilt(camera):
    clean = camera.shoot(0.8 * camera.scene, LINE)
    return clean, deblur.restore(clean, LINE, prior="tv").image


@pytest.mark.parametrize("kind", ["border", "date", "caption", "hot", "cluster", "column", "alpha"])
def test_a_defect_does_not_spread(camera, unspoilt, kind):
    clean, best = unspoilt
    image, points = clean.copy(), np.zeros((160, 160), bool)
    points[15::32, 9::29] = True
    if kind == "date":
        image = stamped(clean, (80, 138), "'98 7 14", 16, fill=(255, 140, 20))
    elif kind == "caption":
        image = stamped(clean, (20, 120), "Look up here", 16, stroke_width=2, stroke_fill="black")
    else:
        places = {
            "hot": points,
            "cluster": ndimage.maximum_filter(points, 2),
            "column": ALONG == 70,
        }
        image[places.get(kind, np.hypot(DOWN - 80, ALONG - 80) > 85)] = 255
    spoilt = (image != clean).any(2)
    if kind == "alpha":
        image[spoilt] = clean[::-1][spoilt]
        image = np.dstack((image, ~spoilt * np.uint8(255)))
    result = deblur.restore(image, LINE, prior="tv").image
    away = ~ndimage.maximum_filter(spoilt, 13)
    scores = [camera.psnr(x[away, :3], 0.8 * camera.scene[away]) for x in (result, best)]
    assert scores[0] > scores[1] - 1
    if kind in ("hot", "cluster", "column"):
        assert camera.psnr(result[spoilt], 0.8 * camera.scene[spoilt]) > 22
    else:
        np.testing.assert_array_equal(result[spoilt], image[spoilt])
        np.testing.assert_array_equal(result[..., 3:], image[..., 3:])


def test_a_stamp_is_kept_out_of_the_kernel_estimate(camera):
    image = stamped(camera.shoot(camera.grey, LINE), (60, 140), "2021-04-05", 14, fill=250)
    result = deblur.restore(image, prior="tv").image
    assert (
        camera.psnr(result[:130], camera.grey[:130])
        > camera.psnr(image[:130], camera.grey[:130]) + 4
    )


@pytest.mark.parametrize("kernel", ["gaussian:sigma=0.6", "gaussian:sigma=1.5", LINE, "hook"])
def test_stars_are_not_stuck_pixels(camera, hook, kernel):
    kernel, sky = hook if kernel == "hook" else kernel, np.full((160, 160), 0.05)
    sky[15::32, 20::29] = 1
    diagnosis = camera.diagnose(camera.blur(sky, kernel) + camera.noise(sky.shape, 2e-4), kernel)
    assert not diagnosis.repaired
    assert not diagnosis.untouched


@pytest.mark.parametrize(
    ("prior", "kernel", "white", "dtype"),
    [("tv", LINE, 235, "u1"), ("learned", LINE, 15871, "u2"), ("learned", DISK, 0.9, "f4")],
)
def test_lights_clipped_at_any_level_cast_no_ghosts(camera, prior, kernel, white, dtype):
    scene = np.full((96, 96), 0.2)
    scene[30:35, 30:35] = scene[60:64, 50:55] = 16
    blurred = camera.blur(scene, kernel) + camera.noise(scene.shape, 0.004)
    image = (blurred.clip(0, 1) * white).astype(dtype)
    away = ~ndimage.maximum_filter(blurred > 1, 9)
    result = deblur.restore(image, kernel, prior=prior, dtype="float32" if dtype == "u2" else None)
    assert np.abs(result.image[away] / white - 0.2).max() < 0.06


@pytest.mark.parametrize("method", [{"prior": "tv"}, {"solver": "lopez"}])
def test_a_mask_serves_each_image_of_a_batch(camera, method):
    clean = torch.from_numpy(camera.blur(camera.grey, DISK)[40:104, 40:104]).expand(2, 1, 64, 64)
    mask = torch.ones(2, 64, 64, dtype=torch.bool)
    mask[0, 10:20], mask[1, :, 30:35] = False, False
    image = clean.where(mask[:, None], torch.rand_like(clean))
    result = deblur.restore(image, DISK, 0.003, mask=mask, **method).image
    assert torch.equal(result[:, 0][~mask], image[:, 0][~mask])
    sharp = torch.from_numpy(camera.grey[40:104, 40:104])
    assert (result - sharp)[:, 0][mask].norm() < 0.85 * (clean - sharp)[:, 0][mask].norm()


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("shape", ["threshold", "box"])
def test_a_picture_that_goes_on_beside_a_binary_channel_is_restored_with_a_warning(
    camera, channels, shape
):
    scene = skimage.data.immunohistochemistry()[:96, :96, :channels] / 255
    seen, labels = camera.shoot(scene, "motion:length=7"), scene[..., 0] > 0.6
    labels = np.uint8(255) * (
        labels if shape == "threshold" else np.pad(np.ones((40, 40), bool), 28)
    )
    with pytest.warns(UserWarning, match="alpha or labels"):
        result = deblur.restore(np.dstack((seen, labels)), "motion:length=7", prior="tv").image
    assert np.array_equal(result[..., -1], labels)
    assert np.array_equal(
        result[..., :-1], deblur.restore(seen, "motion:length=7", prior="tv").image
    )
