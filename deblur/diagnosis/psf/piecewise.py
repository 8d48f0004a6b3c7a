"""Approximate a spatially varying blur by a piecewise constant one.

Restoration deconvolves by each kernel apart, which fails where unlike kernels blend over a wide
area. The local PSFs are therefore clustered by farthest-point sampling in relative ℓ2 distance.
"""

import torch

from deblur.feasibility.operators.varying import VaryingBlur

_CELLS = 32
_EXTRA_LAYERS = 16  # Clusters beyond the number of kernels; with fewer, a grid of PSFs rings.
_CLOSE, _FAR = 0.06, 0.3  # Distances from a local PSF to a kernel, over the PSF's norm.
_LEAST_FAR_SHARE = 0.15  # Of the frame, to cluster at all; an estimated field has under a tenth.
_MOST_ERROR_RATIO = 0.55  # Clusters lose the interpolation, so must cut the mean distance to this.


def piecewise_constant(field: VaryingBlur) -> VaryingBlur:
    """The clustered field; or `field` itself, if its kernels are close enough to its local PSFs."""
    rows, columns = (range(n // _CELLS // 2, n, max(1, n // _CELLS)) for n in field.shape)
    weights = field.weights_in((rows, columns))
    shares, parts = weights.flatten(1).T, field.kernels.flatten(1)
    # Coordinates in which distances between blends are those between their kernels.
    values, vectors = torch.linalg.eigh(parts @ parts.T)
    basis = vectors * values.clamp_min(0).sqrt()
    points = shares @ basis
    sizes = points.norm(dim=1, keepdim=True)
    own_gaps = (torch.cdist(points, basis) / sizes).amin(1)
    if (own_gaps > _FAR).double().mean() < _LEAST_FAR_SHARE:
        return field
    chosen = [int(shares.amax(1).argmax())]
    gaps = torch.cdist(points, points[chosen]) / sizes
    while len(chosen) < len(parts) + _EXTRA_LAYERS and gaps.amin(1).max() > _CLOSE:
        chosen.append(int(gaps.amin(1).argmax()))
        gaps = torch.cat((gaps, torch.cdist(points, points[chosen[-1:]]) / sizes), 1)
    if gaps.amin(1).mean() > _MOST_ERROR_RATIO * own_gaps.mean():
        return field
    nearest = torch.nn.functional.one_hot(gaps.argmin(1), len(chosen)).T.to(weights)
    blends = torch.tensordot(shares[chosen], field.kernels, 1)
    return VaryingBlur(blends, nearest.unflatten(1, weights.shape[1:]), field.shape, field.boundary)
