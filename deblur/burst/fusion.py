"""Fuse registered frames, a tile at a time, into one image.

`fused` corrects a first scene x by what each frame still has to say: G·x + Σwᵢ·conj(Kᵢ)·Rᵢ / G,
for the residuals Rᵢ = Yᵢ − Kᵢ·x. Where a frame shows something else, or nothing, its residual is
dropped, so that what moved is as x has it. `accumulated` is Delbracio and Sapiro's (2015) Fourier
burst accumulation, which needs no kernel: a mean at each frequency, weighted by |Yᵢ|ᵖ.
"""

from collections.abc import Callable
from itertools import count

import torch
from torch import Tensor

from deblur.burst.frames import Frame
from deblur.burst.joint import Joint
from deblur.burst.movement import local_mean, local_size, stillness
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import (
    fast_length,
    from_spectrum,
    power,
    to_spectrum,
    transfer_function,
)
from deblur.feasibility.operators.gradient import gradient_power
from deblur.formation.noise import Noise, signal_share
from deblur.formation.raster import Raster, Window, as_slices, shifted
from deblur.ground.progress import Progress
from deblur.restoration import tiles

_TILE, _ACCUMULATED_TILE, _MARGIN = 1024, 256, 32
_POWER, _SPECTRAL_SMOOTHING = 11, 5  # p, and the side of the square that |Y|² is averaged over.
_BLUR_PER_CONTRAST, _USUAL_NOISE = 0.06, 0.004  # How frames differ where nothing has moved.
_LEAST_RESPONSE = 1e-3
_WHITE, _FAINT_STREAK = 0.98, 1e-3  # Of full scale, and of a kernel's light.


def equivalent_kernel(joint: Joint) -> tuple[Tensor, list[float]]:
    """G, on a square as large as the frames' kernels; and each frame's share of the result.

    A share is averaged over frequencies, each as much as a typical scene's edges survive there.
    """
    side = joint.kernels.shape[-1]
    canvas, like = (fast_length(max(64, 2 * side)),) * 2, joint.kernels.double()
    precisions = torch.stack([joint.precision(n, canvas, like) for n in range(len(like))])
    energies = precisions * power(transfer_function(like[:, 0], canvas))
    energy = energies.sum(0)
    whole = torch.fft.fftshift(from_spectrum((energy / precisions.sum(0)).sqrt() + 0j, canvas))
    survival = signal_share(Noise.white(1.0), energy, canvas)
    shares = (survival * energies / energy.clamp_min(1e-30)).flatten(-2).sum(-1).flatten()
    return kernels.normalised(kernels.centred(whole, side, side)), (shares / shares.sum()).tolist()


def fused(joint: Joint, scene: Raster, anchor: int, kernel: Tensor, progress: Progress) -> Raster:
    """The picture under `kernel`. `scene` was restored from the frame at `anchor`."""
    reach = joint.kernels.shape[-1] + _MARGIN

    def fuse(window: Window) -> Tensor:
        wide = _canvas_round(window, reach)
        image, is_inside = Frame.still(scene).read(wide)
        shape, spectrum = image.shape[1:], to_spectrum(image)
        curve = joint.curve and joint.curve.to(image)
        light = spectrum if curve is None else to_spectrum(curve.to_light(image))
        # The scene does not say how bright a clipped light is, so no frame can correct its streak.
        whites, inside = (
            to_spectrum((image.amax(0) >= _WHITE).to(image)),
            to_spectrum(is_inside.to(image)),
        )
        matched, own = torch.zeros_like(spectrum), None
        energy = total = image.new_zeros(())
        for n in sorted(range(len(joint.frames)), key=lambda n: n != anchor):
            transfer = transfer_function(
                joint.kernels[n, 0].to(image.dtype).to(image.device), shape
            )
            observed, is_covered = joint.frames[n].read(wide)
            model = from_spectrum(light * transfer, shape)
            residual = observed - (model if curve is None else curve.from_light(model))
            residual *= is_covered & (from_spectrum(inside * transfer, shape) > 0.9)
            # Where the anchor itself disagrees with the scene, that is wrong, and nothing moved.
            own = local_size(residual) / 2 if own is None else own
            excused = own * (from_spectrum(whites * transfer, shape) < _FAINT_STREAK)
            residual *= stillness(residual, excused.clamp_min(float(joint.misfits[n])))
            weight = joint.precision(n, shape, image)
            matched += weight * transfer.conj() * to_spectrum(residual)
            energy, total = energy + weight * power(transfer), total + weight
        spectrum += matched / (energy + _LEAST_RESPONSE**2 * total)
        target = transfer_function(kernel.to(image.dtype).to(image.device), shape)
        return from_spectrum(spectrum * target, shape)[:, *as_slices(shifted(window, wide))]

    return _by_tiles(scene, max(_TILE, 4 * reach), fuse, progress)


def accumulated(
    frames: list[Frame], anchor: int, reference: int, progress: Progress
) -> tuple[Raster, list[float]]:
    """The picture, and each frame's share of its edges.

    What moved is taken from the frame at `anchor`, and what that misses from the `reference`.
    """
    shares = torch.full((len(frames),), 1e-20, dtype=torch.float64, device="cpu")

    def accumulate(window: Window) -> Tensor:
        wide = _canvas_round(window, _MARGIN)
        base, is_covered = frames[anchor].read(wide)
        base = base.where(is_covered, frames[reference].read(wide)[0])
        # Frames of one scene differ by their blur, so by little beside the local contrast.
        contrast = local_mean((base - local_mean(base, 31)).square().mean(0), 31).sqrt()
        usual = _BLUR_PER_CONTRAST * contrast + _USUAL_NOISE

        def spectrum_of(frame: Frame) -> Tensor:
            image, is_covered = frame.read(wide)
            difference = (image - base) * is_covered
            return to_spectrum(base + difference * stillness(local_mean(difference, 9), usual))

        spectra = torch.stack(list(map(spectrum_of, frames)))
        powers = local_mean(power(spectra).mean(1), _SPECTRAL_SMOOTHING).clamp_min(1e-20)
        weights = (_POWER / 2 * powers.log()).softmax(0)
        shares.add_((weights * powers * gradient_power(base)).sum((1, 2)).cpu())
        merged = from_spectrum((weights[:, None] * spectra).sum(0), base.shape[1:])
        return merged[:, *as_slices(shifted(window, wide))]

    picture = _by_tiles(frames[reference].raster, _ACCUMULATED_TILE, accumulate, progress)
    return picture, (shares / shares.sum()).tolist()


def registered(frame: Frame, fallback: Raster, progress: Progress) -> Raster:
    """A frame in the reference's geometry; `fallback` fills what it does not cover."""

    def warp(window: Window) -> Tensor:
        image, is_covered = frame.read(window)
        return image if is_covered.all() else image.where(is_covered, fallback.read(window))

    return _by_tiles(fallback, _TILE, warp, progress)


def _canvas_round(window: Window, reach: int) -> Window:
    rows, columns = (
        range(axis.start - reach, axis.start - reach + fast_length(len(axis) + 2 * reach))
        for axis in window
    )
    return rows, columns


def _by_tiles(
    like: Raster, side: int, make: Callable[[Window], Tensor], progress: Progress
) -> Raster:
    rows, columns = (tiles.spans(axis, side, 0) for axis in like.whole)
    done = count(1)

    def watched(window: Window) -> Tensor:
        image = make(window)
        progress(next(done) / len(rows) / len(columns))
        return image

    return tiles.map_tiles(like.blank(*like.shape, "float32"), like.whole, (rows, columns), watched)
