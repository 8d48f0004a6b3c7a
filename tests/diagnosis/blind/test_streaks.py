import numpy as np
import pytest
from scipy import ndimage

from deblur.diagnosis.blind.proposers.streaks import propose_streak

PLACES = [(30, 40), (35, 120), (100, 30), (95, 125), (130, 80)]


def night(camera, lamps):
    """Each lamp is a place, a brightness, a radius and the kernel that smears it."""
    light, (rows, columns) = 0.03 * camera.grey**2.2, np.indices(camera.grey.shape)
    for (row, column), flux, radius, kernel in lamps:
        lamp = np.hypot(rows - row, columns - column) <= radius
        light = light + camera.blur(flux * lamp / lamp.sum(), kernel)
    return camera.survey(camera.rounded(light ** (1 / 2.2) + camera.noise(light.shape)))


@pytest.mark.parametrize("pose", [np.array, np.fliplr, np.rot90])
def test_the_kernel_comes_from_the_streaks_that_are_thin_and_not_clipped(camera, hook, pose):
    kinds = [(300, 2), (8, 0), (12, 0), (200, 1), (15, 0)]
    lamps = [(at, *kind, pose(hook)) for at, kind in zip(PLACES, kinds, strict=True)]
    (found,) = propose_streak(night(camera, lamps), 40)
    assert camera.likeness(found.kernel, pose(hook)) > 0.97


def test_a_streak_is_read_in_stored_values_if_those_were_blurred(camera, hook):
    scene = np.full((160, 160), 0.02)
    scene[tuple(np.transpose(PLACES))] = 10
    survey = camera.survey(camera.shoot(scene, hook))
    stored, decoded = (
        camera.likeness(propose_streak(survey, 40, linear)[0].kernel, hook)
        for linear in (False, True)
    )
    assert stored > 0.97 > decoded


def test_marks_that_differ_or_are_too_few_or_too_long_are_no_streak(camera, hook):
    turned = [ndimage.rotate(hook, 72 * n, order=1) for n in range(5)]
    unlike = [(at, 10, 0, kernel) for at, kernel in zip(PLACES, turned, strict=True)]
    alike = [(at, 10, 0, hook) for at in PLACES]
    assert propose_streak(night(camera, alike), 40)
    for lamps, largest in ((unlike, 40), (alike[:2], 40), ([], 40), (alike, 11)):
        assert not propose_streak(night(camera, lamps), largest)
