import numpy as np
import pytest
from scipy import signal, special

import deblur
from deblur.formation.optics import Optics


def test_computed_psfs_have_the_airy_profile_and_the_axial_width():
    psf = Optics("widefield", na=0.3, wavelength=500, index=1).psf(100, 250, (60, 9, 9)).numpy()
    z, y, x = np.array(psf.shape) // 2
    phase = 2 * np.pi * 0.3 / 500 * 100 * np.arange(1, 30)
    airy = (2 * special.j1(phase) / phase) ** 2
    np.testing.assert_allclose(psf[z, y, x + 1 : x + 30] / psf.max(), airy, atol=0.01)
    spec = deblur.load_kernel(f"airy:radius={0.61 * 500 / 0.3 / 100},size=61")[30, 30:60]
    np.testing.assert_allclose(spec[1:] / spec[0], airy, atol=0.002)
    width = 250 * signal.peak_widths(psf[:, y, x], [z])[0][0]
    assert width == pytest.approx(0.88 * 500 / (1 - np.sqrt(1 - 0.3**2)), rel=0.03)


def test_a_small_pinhole_narrows_the_psf_by_root_two():
    optics = "na=1,wavelength=500,index=1.33,pixel=20"
    rows = [
        deblur.load_kernel(spec)
        for spec in (f"widefield:{optics}", f"confocal:{optics},excitation=500,pinhole=0.1")
    ]
    wide, narrow = (signal.peak_widths(k[len(k) // 2], [len(k) // 2])[0][0] for k in rows)
    assert wide / narrow == pytest.approx(np.sqrt(2), rel=0.04)
