import numpy as np
import torch
from scipy import ndimage

from deblur.feasibility.operators import slabs
from deblur.feasibility.operators.fourier import transfer_function


def test_a_volume_is_convolved_alike_in_slabs():
    random = np.random.default_rng(0)
    volume, kernel = random.random((7, 249, 251)), random.random((3, 5, 3))
    transfer = transfer_function(torch.from_numpy(kernel), volume.shape)
    blur = slabs.SlabFilter(transfer, (1, 1, *volume.shape))
    assert len(blur.slabs) == 4
    for adjoint, direct in ((False, ndimage.convolve), (True, ndimage.correlate)):
        for slab in blur.slabs:
            blur.load(slab, torch.from_numpy(volume)[slab])
        blur.convolve(adjoint=adjoint)
        result = torch.cat(list(map(blur.read, blur.slabs)), 2)[0, 0]
        np.testing.assert_allclose(result, direct(volume, kernel, mode="wrap"))
