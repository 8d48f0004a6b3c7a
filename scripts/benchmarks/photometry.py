"""Bias and scatter of flux and position, for simulated stars and beads. Everything is seeded.

Sources are drawn from their formulas at random places between pixels. `restore` is told that these
are counts, the gain and the PSF, but for the rows that say otherwise; it finds the background and
when to stop. A flux is the sum of the result in a box about the source, above the background, and a
position is the centroid there.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from importlib.util import find_spec

import numpy as np
from numpy.random import Generator
from scipy import ndimage, spatial

import deblur
from deblur.cli.console import say, warn
from scripts.benchmarks.scores import Array

FLUXES = (1_000, 5_000, 20_000, 100_000)
_FWHM, _BETA, _SKY = 3.0, 3.0, 100.0
_BEAD, _DARK = (1.8, 1.3, 1.3), 10.0  # A bead's deviations in z, y and x; the volume's background.
_SIDE, _VOLUME, _EXPOSURES = 256, (40, 96, 96), 6
_DRIFT = 0.5, 0.3  # Pixels, by which registered data were moved, with linear interpolation.
_STAR_BOX, _BEAD_BOX = (3, 3), (4, 3, 3)  # Pixels each way from the source.


def moffat(offsets: list[Array]) -> Array:
    """Of unit flux over the whole plane."""
    squared = (_FWHM / 2) ** 2 / (2 ** (1 / _BETA) - 1)
    radii = sum(np.square(each) for each in offsets)
    return np.asarray((_BETA - 1) / np.pi / squared * (1 + radii / squared) ** -_BETA)


def gaussian(offsets: list[Array]) -> Array:
    """Of unit flux over all space."""
    exponent = sum(np.square(x / s) for x, s in zip(offsets, _BEAD, strict=True))
    return np.asarray(np.exp(-exponent / 2) / np.prod(np.sqrt(2 * np.pi) * np.array(_BEAD)))


@dataclass(frozen=True)
class Scene:
    """Sources at least `apart` pixels from each other, and so far from the nearest edge."""

    name: str
    count: int = 64
    apart: float = 20
    from_edge: tuple[float, float] = (12, np.inf)
    slope: float = 0.0
    has_psf: bool = True
    is_volume: bool = False
    has_options: bool = True
    is_registered: bool = False

    def exposure(self, random: Generator) -> tuple[Array, Array, Array]:
        """The counts, and the sources' places and fluxes."""
        shape = _VOLUME if self.is_volume else (_SIDE, _SIDE)
        places, fluxes = self._places(random, shape), np.resize(FLUXES, self.count)
        axes, profile = np.ix_(*map(np.arange, shape)), gaussian if self.is_volume else moffat
        across, down = (axis / _SIDE - 0.5 for axis in axes[:-3:-1])
        sky = _DARK if self.is_volume else _SKY * (1 + self.slope * (across - 2 * down**2))
        light = sum(
            flux * profile([axis - x for axis, x in zip(axes, place, strict=True)])
            for place, flux in zip(places, fluxes, strict=True)
        )
        counts = random.poisson(light + sky).astype(np.float32)
        if not self.is_registered:
            return counts, places, fluxes
        shift = (0, *_DRIFT)[-counts.ndim :]
        return ndimage.shift(counts, shift, order=1, mode="nearest"), places + shift, fluxes

    def psf(self) -> Array | str:
        """What `restore` is given."""
        if not self.has_psf:
            return "stars" if self.has_options else "auto"
        reaches = (9, 7, 7) if self.is_volume else (15, 15)
        offsets = list(np.ix_(*(np.arange(-n, n + 1) for n in reaches)))
        return gaussian(offsets) if self.is_volume else moffat(offsets)

    def _places(self, random: Generator, shape: tuple[int, ...]) -> Array:
        places, last = list[Array](), np.array(shape) - 1
        while len(places) < self.count:
            place = random.uniform(0, last)
            is_inside = self.from_edge[0] < min(*place, *(last - place)) < self.from_edge[1]
            if is_inside and (
                not places or spatial.distance.cdist([place], places).min() > self.apart
            ):
                places.append(place)
        return np.array(places)


SCENES = (
    Scene("Stars, flat sky"),
    Scene("Stars, sloped and curved sky", slope=0.5),
    Scene("Stars, crowded", count=400, apart=8),
    Scene("Stars at the edges", count=32, from_edge=(3.5, 6)),
    Scene("Stars, PSF from the image", has_psf=False),
    Scene("Stars, no options at all", has_psf=False, has_options=False),
    Scene("Stars, only the PSF", has_options=False),
    Scene("Stars, registered, only the PSF", has_options=False, is_registered=True),
    Scene("Stars, registered, no options", has_psf=False, has_options=False, is_registered=True),
    _BEADS := Scene("Beads", count=32, apart=14, from_edge=(7, np.inf), is_volume=True),
    replace(_BEADS, name="Beads, no options at all", has_psf=False, has_options=False),
    replace(_BEADS, name="Beads, registered, only the PSF", has_options=False, is_registered=True),
)

Measure = Callable[[Scene, Array, Array], tuple[Array, Array]]
"""From a scene's counts and true places, to the measured fluxes and places."""


def by_deblur(scene: Scene, counts: Array, places: Array) -> tuple[Array, Array]:
    """Sums and centroids in boxes of the restored image."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # A true PSF and gain must raise no doubt.
        if scene.has_options:
            image = deblur.restore(counts, scene.psf(), "poisson", "positive", gain=1).image
        else:
            result = deblur.restore(counts, scene.psf())
            sky = result.background if result.background_map is None else result.background_map
            image = result.image - np.asarray(sky)
    reaches, fluxes, found = _BEAD_BOX if scene.is_volume else _STAR_BOX, [], []
    for place in places.round().astype(int):
        axes = np.ix_(*(np.arange(x - n, x + n + 1) for x, n in zip(place, reaches, strict=True)))
        fluxes.append(total := image[axes].sum(dtype=float))
        found.append([(image[axes] * axis).sum() / total for axis in axes])
    return np.array(fluxes), np.array(found)


def by_photutils(_: Scene, counts: Array, places: Array) -> tuple[Array, Array]:
    """PSF photometry at its best: with the true profile, and started at the nearest pixels."""
    from astropy.table import Table
    from photutils.background import Background2D
    from photutils.psf import MoffatPSF, PSFPhotometry, SourceGrouper

    model = MoffatPSF(alpha=_FWHM / 2 / np.sqrt(2 ** (1 / _BETA) - 1), beta=_BETA)
    fit = PSFPhotometry(model, 7, grouper=SourceGrouper(9), aperture_radius=3)
    starts, rest = Table(places.round()[:, ::-1], names=("x", "y")), counts
    for _round in range(3):  # The sky is estimated again without the stars.
        light = counts - Background2D(rest, 16).background
        table = fit(light, error=np.sqrt(counts.clip(1)), init_params=starts)
        rest = counts - fit.make_model_image(counts.shape, psf_shape=(31, 31))
    return np.array(table["flux_fit"]), np.array([table["y_fit"], table["x_fit"]]).T


def errors(scene: Scene, measure: Measure, exposures: int = _EXPOSURES) -> dict[int, Array]:
    """By flux: a row for each source, of its relative error of flux and its offset on each axis."""
    rows, random = list[Array](), np.random.default_rng(0)
    for _ in range(exposures):
        counts, places, fluxes = scene.exposure(random)
        found, at = measure(scene, counts, places)
        rows.append(np.column_stack((fluxes, found / fluxes - 1, at - places)))
    table = np.concatenate(rows)
    return {flux: table[table[:, 0] == flux, 1:] for flux in FLUXES}


def _cells(found: dict[int, Array]) -> Iterator[str]:
    for rows in found.values():
        flux, offsets = 100 * rows[:, 0], rows[:, 1:]
        bias, scatter = np.abs(offsets.mean(0)).max(), np.sqrt(np.square(offsets).mean())
        yield f"{flux.mean():+.1f} ± {flux.std():.1f}%, {bias:.3f} ± {scatter:.3f}"


def run(only: str) -> None:
    """Print the table of docs/measuring.md."""
    peers: dict[str, Measure] = {"deblur": by_deblur, "photutils": by_photutils}
    if not find_spec("photutils"):
        warn("photutils is missing; install the [benchmark] extra")
        del peers["photutils"]
    say("Flux: bias ± scatter. Position, in pixels: the worst axis's bias ± the RMS error of all.")
    say(" | ".join(("Scene", "Method", *(f"{flux:,} photons" for flux in FLUXES))))
    for scene in (each for each in SCENES if only in each.name):
        for name, measure in peers.items():
            if name == "deblur" or (scene.has_psf and scene.has_options and not scene.is_volume):
                say(" | ".join((scene.name, name, *_cells(errors(scene, measure)))))
