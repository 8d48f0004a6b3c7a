"""Fuse registered frames, a tile at a time, into one image.

A first scene x is corrected by what each frame still has to say: G·x + Σwᵢ·conj(Kᵢ)·Rᵢ / G, for
the residuals Rᵢ = Yᵢ − Kᵢ·x. Where a frame shows something else, or nothing, its residual is
dropped, so that what moved is as x has it.
"""

import torch
from torch import Tensor

from deblur.burst.accumulation import by_tiles
from deblur.burst.agreement import local_size, stillness
from deblur.burst.frames import Frame
from deblur.burst.joint import POINT, Joint
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import (
    fast_length,
    from_spectrum,
    power,
    to_spectrum,
    transfer_function,
)
from deblur.formation.neighbourhoods import box_mean
from deblur.formation.noise import Noise, signal_share
from deblur.formation.raster import Raster, Window, as_slices, shifted
from deblur.ground.progress import Progress, unwatched

_TILE, _MARGIN = 1024, 32
_REGIONS, _LEAST_REGION = 4, 128  # Along the longer side, each with its own kernels; and pixels.
_NEIGHBOURHOOD = 31  # Pixels over which a correction is judged.
_CAUTION = 3.0  # Times chance. Frames' errors are alike, and so explain more than chance would.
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


def without_softness(kernel: Tensor, joint: Joint) -> Tensor:
    """Less the sharpest frame's own, if that needed no restoring: a fit never gives a point."""
    own = max(joint.kernels[:, 0], key=lambda each: float(each.square().sum())).double()
    if kernels.widths(own)[1] > POINT:
        return kernel
    canvas = (fast_length(max(64, 2 * len(kernel))),) * 2
    ratio = transfer_function(kernel, canvas).real / transfer_function(own, canvas).abs().clamp_min(
        0.05
    )
    whole = torch.fft.fftshift(from_spectrum(ratio.clamp(0, 1) + 0j, canvas))
    return kernels.normalised(kernels.centred(whole, *kernel.shape))


def fused(whole: Joint, scene: Raster, anchor: int, kernel: Tensor, progress: Progress) -> Raster:
    """The picture under `kernel`. `scene` was restored from the frame at `anchor`."""
    reach = whole.kernels.shape[-1] + _MARGIN
    side = max(_LEAST_REGION, max(scene.shape) // _REGIONS, 3 * whole.kernels.shape[-1])
    is_one = max(scene.shape) <= side

    def fuse(window: Window) -> Tensor:
        joint = whole if is_one else whole.within(scene.around(window, reach // 2), scene)
        wide = _canvas_round(window, reach)
        image, is_inside = Frame.still(scene).read(wide)
        shape, spectrum = image.shape[1:], to_spectrum(image)
        curve = joint.view.curve and joint.view.curve.to(image)
        light = spectrum if curve is None else to_spectrum(curve.to_light(image))
        # The scene does not say how bright a clipped light is, so no frame can correct its streak.
        whites, inside = (
            to_spectrum((image.amax(0) >= _WHITE).to(image)),
            to_spectrum(is_inside.to(image)),
        )
        matched, own, fits = torch.zeros_like(spectrum), None, []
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
            fits.append((residual.mean(0), transfer, joint.frames[n].noise, joint.misfits[n]))
        correction = matched / (energy + _LEAST_RESPONSE**2 * total)
        target = transfer_function(kernel.to(image.dtype).to(image.device), shape)
        plain, change = (from_spectrum(each * target, shape) for each in (spectrum, correction))
        picture = plain.addcmul_(change, _borne_out(correction.mean(0), fits))
        return picture[:, *as_slices(shifted(window, wide))]

    return by_tiles(scene, side, fuse, progress)


def _borne_out(correction: Tensor, fits: list[tuple[Tensor, Tensor, float, float]]) -> Tensor:
    """The share of a correction to keep in each place, after James and Stein.

    Where the kernels are wrong, N frames disagree, and a correction explains by chance 1/(N − 1) as
    much as it leaves. Each fit is a frame's residual, transfer function, noise and misfit.
    """
    explained, left = torch.zeros_like(fits[0][0]), torch.zeros_like(fits[0][0])
    for residual, transfer, noise, misfit in fits:
        remaining = (residual - from_spectrum(correction * transfer, residual.shape)).square()
        explained += (residual.square() - remaining) / misfit**2
        left += (remaining - noise**2) / misfit**2
    explained, left = (box_mean(each, _NEIGHBOURHOOD).relu() for each in (explained, left))
    return 1 - (_CAUTION * left / ((len(fits) - 1) * explained + 1e-9)).clamp_max(1)


def registered(frame: Frame, fallback: Raster) -> Raster:
    """A frame in the reference's geometry; `fallback` fills what it does not cover."""

    def warp(window: Window) -> Tensor:
        image, is_covered = frame.read(window)
        return image if is_covered.all() else image.where(is_covered, fallback.read(window))

    return by_tiles(fallback, _TILE, warp, unwatched)


def _canvas_round(window: Window, reach: int) -> Window:
    rows, columns = (
        range(axis.start - reach, axis.start - reach + fast_length(len(axis) + 2 * reach))
        for axis in window
    )
    return rows, columns
