"""The computed PSFs against psf-generator's scalar propagator (Liu et al., 2025)."""

import math

import numpy as np
import torch

from deblur.cli.console import say
from deblur.formation.optics import Optics

_RADII, _PIXEL = 61, 20.0
_CASES = (
    Optics("widefield", 1.4, 520, 1.515),
    Optics("widefield", 0.75, 610, 1.0),
    Optics("widefield", 1.3, 520, 1.515, sample=1.38, depth=10_000),
    Optics("widefield", 0.8, 520, 1.0, sample=1.33, depth=30_000),
)


def run() -> None:
    """Print the greatest difference over a section through the axis, as a share of the peak."""
    from psf_generator.propagators import ScalarSphericalPropagator

    for optics in _CASES:
        depths = optics.focus() + optics.axial_width * np.linspace(-6, 6, 61)
        ours = optics.intensity(optics.wavelength, _PIXEL * np.arange(_RADII), depths)
        side, sample, depth = 2 * _RADII - 1, optics.sample or optics.index, optics.depth or 0
        peer = ScalarSphericalPropagator(
            n_pix_pupil=1025,
            n_pix_psf=side,
            pix_size=_PIXEL * (side - 1) / side,
            n_defocus=len(depths),
            wavelength=optics.wavelength,
            na=optics.na,
            apod_factor=True,
            gibson_lanni=True,
            z_p=depth,
            n_s=sample,
            n_i=optics.index,
            n_i0=optics.index,
        )
        # It moves the source through the sample, where a microscope moves the objective.
        peer.refractive_index = optics.index
        moves = torch.from_numpy(depth * optics.index / sample - depths)[:, None]
        phase = 2 * math.pi / optics.wavelength * optics.index * moves * peer.thetas.cos()
        peer.defocus_filters = torch.exp(1j * phase).to(torch.complex64)
        theirs = peer.compute_focus_field().abs().square().squeeze()[:, _RADII - 1, _RADII - 1 :]
        gap = np.abs(ours / ours.max() - (theirs / theirs.max()).numpy()).max()
        say(f"NA {optics.na}, index {optics.index} into {sample} at {depth:g} nm: {gap:.1e}")
