"""A given blur that varies, as kernels that each hold in a place of their own.

Kernels restore one by one, which goes wrong where unlike ones are blended over a wide area.
"""

import torch

from deblur.operators.varying import VaryingBlur

_CELLS, _MOST_LAYERS = 32, 16
# It is recast if no kernel has so much weight over so much of the frame.
_LEADING, _WIDE = 0.75, 0.45
_CLOSE = 0.06  # A kernel stands for a blend that differs from it by this share of its norm.


def layered(field: VaryingBlur) -> VaryingBlur:
    """The field itself if it will do, as an estimated one does; or else a choice of its blends."""
    rows, columns = (range(n // _CELLS // 2, n, max(1, n // _CELLS)) for n in field.shape)
    weights = field.weights_in((rows, columns))
    shares, parts = weights.flatten(1).T, field.kernels.flatten(1)
    if (shares.amax(1) < _LEADING).double().mean() < _WIDE:
        return field
    # Coordinates in which distances between blends are those between their kernels.
    values, vectors = torch.linalg.eigh(parts @ parts.T)
    points = shares @ (vectors * values.clamp_min(0).sqrt())
    sizes = points.norm(dim=1, keepdim=True)
    chosen = [int(shares.amax(1).argmax())]
    gaps = torch.cdist(points, points[chosen]) / sizes
    while len(chosen) < _MOST_LAYERS and gaps.amin(1).max() > _CLOSE:
        chosen.append(int(gaps.amin(1).argmax()))
        gaps = torch.cdist(points, points[chosen]) / sizes
    nearest = torch.nn.functional.one_hot(gaps.argmin(1), len(chosen)).T.to(weights)
    blends = torch.tensordot(shares[chosen], field.kernels, 1)
    return VaryingBlur(blends, nearest.unflatten(1, weights.shape[1:]), field.shape, field.boundary)
