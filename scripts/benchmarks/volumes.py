"""Richardson–Lucy on a volume, against scikit-image and RedLionfish, to each one's best score."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy.fft
import torch
from numpy.typing import NDArray
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy

import deblur
from deblur.cli.console import say, show_table, warn
from deblur.feasibility.kernels import centred, normalised
from deblur.formation.deconvolution import Deconvolution
from deblur.priors.positive.richardson_lucy import RichardsonLucy, flat_start
from scripts.benchmarks.timing import median_seconds

Volume = NDArray[np.float32]

_PART, _COPIES, _PSF_SHAPE = (64, 64, 128), (2, 4, 2), (25, 41, 41)
_OPTICS = "widefield:na=1.4,wavelength=520,index=1.515,pixel=80,step=200"
# Dim counts are fitted in fewer iterations, which leaves less for acceleration to save.
_BLOB_PHOTONS, _VOXELS_PER_BLOB = (80, 300), 4000
_FEWEST, _LADDER, _MOST = 8, 1.25, 300


@dataclass(frozen=True, eq=False)
class Specimen:
    """Counts of blobs in a dark surround, of which zero and circular boundaries are both true."""

    truth: Volume
    psf: Volume
    counts: Volume

    @classmethod
    def part(cls, photons: float) -> Self:
        """A sixteenth of the volume."""
        random = np.random.default_rng(0)
        psf = normalised(centred(deblur.load_kernel(_OPTICS), *_PSF_SHAPE), (3,)).float().numpy()
        margins = [(side // 2, side // 2) for side in psf.shape]
        seeds = random.random(np.subtract(_PART, psf.shape) + 1) < 1 / _VOXELS_PER_BLOB
        blobs = ndimage.gaussian_filter(np.pad(seeds, margins).astype(np.float32), (1, 2, 2))
        truth = ndimage.gaussian_filter((blobs > 0.003).astype(np.float32), 0.5)
        counts = random.poisson(photons * signal.fftconvolve(truth, psf, "same").clip(0))
        return cls(truth, psf, counts.astype(np.float32))

    def whole(self) -> Self:
        """128×256×256. Its copies lie apart, so a method peaks at the same count as on one."""
        return type(self)(np.tile(self.truth, _COPIES), self.psf, np.tile(self.counts, _COPIES))

    def score(self, result: Volume) -> float:
        """PSNR at the best gain."""
        ours, truth = result.ravel().astype(float), self.truth.ravel().astype(float)
        error = truth @ truth - (ours @ truth) ** 2 / (ours @ ours)
        return float(10 * np.log10(truth.max() ** 2 * truth.size / error))


Method = Callable[[Specimen, int], Volume]


def _scikit_image(specimen: Specimen, iterations: int) -> Volume:
    result: Volume = richardson_lucy(specimen.counts, specimen.psf, iterations, clip=False)
    return result


def _peers() -> dict[str, Method]:
    try:
        from RedLionfishDeconv import doRLDeconvolutionFromNpArrays as deconvolve
    except ImportError:
        warn("RedLionfish is skipped; install the [benchmark] extra")
        return {"scikit-image": _scikit_image}

    def red_lionfish(specimen: Specimen, iterations: int) -> Volume:
        psf = np.pad(specimen.psf, (1, 0))  # It scores best with a PSF of even sides.
        result: Volume = deconvolve(specimen.counts, psf, niter=iterations, method="cpu")
        return result

    return {"scikit-image": _scikit_image, "RedLionfish": red_lionfish}


def _ours(specimen: Specimen, iterations: int, scores: list[float] | None = None) -> Volume:
    """The solver that `restore` runs, with its set-up."""
    counts, psf = torch.from_numpy(specimen.counts), torch.from_numpy(specimen.psf)
    problem = Deconvolution.of(counts[None, None], psf, 1.0, circular=True)
    solution = deblur.solve(
        problem,
        RichardsonLucy(),
        start=flat_start(problem),
        tolerance=0,
        max_iterations=iterations,
        callback=None if scores is None else lambda at: scores.append(specimen.score(at.x.numpy())),
    )
    return solution.x[0, 0].numpy()


def _best_count(method: Method, trial: Specimen) -> int:
    """Peers show no iterates, so each rung of the ladder is a run, on one part."""
    count, best = _FEWEST, trial.score(method(trial, _FEWEST))
    while (longer := round(_LADDER * count)) <= _MOST:
        if (score := trial.score(method(trial, longer))) <= best:
            break
        count, best = longer, score
    return count


def _timed(specimen: Specimen, work: Callable[[], Volume]) -> tuple[float, float]:
    """The score and the seconds. A run repeats one iteration dozens of times, so once will do."""
    began = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - began
    return specimen.score(result), seconds


def run() -> None:
    """Each peer at its best count of iterations, and our solver until it scores as well."""
    for photons in _BLOB_PHOTONS:
        _compare(Specimen.part(photons))


def _compare(trial: Specimen) -> None:
    specimen = trial.whole()
    say(f"Up to {specimen.counts.max():.0f} photons in a voxel")
    scores, rows = list[float](), []
    _ours(specimen, _best_count(_ours, trial), scores)
    for name, peer in _peers().items():
        with scipy.fft.set_workers(torch.get_num_threads()):
            count = _best_count(peer, trial)
            score, seconds = _timed(specimen, partial(peer, specimen, count))
        needed = next((n for n, ours in enumerate(scores, 1) if ours >= score), None)
        row = [name, str(count), f"{score:.2f}", f"{seconds:.1f}"]
        if needed is None:
            rows.append([*row, "not reached", "", ""])
            continue
        (ours,) = median_seconds(partial(_ours, specimen, needed), rounds=3)
        rows.append([*row, str(needed), f"{ours:.1f}", f"{seconds / ours:.1f}"])
    show_table(("Peer", "Iterations", "Best/dB", "Peer/s", "Ours", "Ours/s", "Ratio"), rows)
    score, seconds = _timed(
        specimen, lambda: deblur.restore(specimen.counts, specimen.psf, "poisson").image
    )
    say(f"`restore`, told neither when to stop nor the boundary: {score:.2f} dB, {seconds:.1f} s")
