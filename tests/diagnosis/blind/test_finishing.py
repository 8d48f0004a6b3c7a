import numpy as np
import pytest
import skimage.data
import torch
from scipy import ndimage

from deblur.diagnosis.blind import support
from deblur.diagnosis.blind.finishing import thinned
from deblur.diagnosis.blind.fitting.refining import polished
from deblur.diagnosis.blind.fitting.trail import Trail
from deblur.feasibility import kernels

LINE = np.pad(np.eye(9) / 9, 3)


def test_polishing_makes_a_rough_kernel_exact(camera, hook):
    survey = camera.survey(camera.shoot(skimage.data.camera()[60:284, 140:364] / 255, hook))
    rough = support.tidied(torch.from_numpy(ndimage.gaussian_filter(hook, 1.5)).float())
    assert camera.likeness(polished(survey, Trail(rough, 1)).kernel, hook) > 0.95
    assert camera.likeness(rough, hook) < 0.9


@pytest.mark.parametrize("softness", [0.6, 0.8])
def test_thinning_undoes_a_softness(camera, softness):
    soft = ndimage.gaussian_filter(LINE, softness)
    thin = thinned(torch.from_numpy(soft))
    assert camera.likeness(thin, LINE) > 0.95 > 0.85 > camera.likeness(soft, LINE)
    assert float(thin.sum()) == pytest.approx(1, abs=1e-3)


def test_thinning_leaves_a_thin_trail_as_it_is(camera):
    assert camera.likeness(thinned(torch.from_numpy(LINE)), LINE) > 0.999


def test_local_kernels_keep_their_shifts_against_each_other():
    disk = kernels.centred(kernels.disk(2), 21, 21)
    moved = support.reframed_alike(torch.stack([disk.roll((n, 4), (0, 1)) for n in (2, 6)]))
    centres = [kernels.moments(each)[0].tolist() for each in moved]
    np.testing.assert_allclose(centres, [[-2, 0], [2, 0]], atol=1e-5)


@pytest.mark.parametrize(("column", "is_kept"), [(20, True), (55, False)])
def test_a_faint_island_belongs_to_a_trail_only_if_it_is_near(column, is_kept):
    kernel = torch.zeros(61, 61)
    kernel[30, 2:16], kernel[30, column] = 1, 0.7
    assert bool(support.without_haze(kernel)[30, column]) == is_kept
