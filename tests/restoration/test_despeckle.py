import numpy as np
import torch
from scipy import ndimage

import deblur
from deblur.restoration.despeckle import _median, despeckled

DISK = deblur.load_kernel("disk:radius=2").float()


def test_the_median_is_scipys():
    image = torch.rand(2, 9, 7)
    expected = ndimage.median_filter(image, (1, 3, 3), mode="nearest")
    np.testing.assert_array_equal(_median(image), expected)


def test_a_speck_goes_but_a_star_and_an_edge_stay():
    scene = torch.zeros(1, 40, 40)
    scene[:, 10, 10], scene[:, 30:] = 5, 0.6
    clean = deblur.Blur(DISK, (40, 40), "reflect")(scene)
    spotted = clean.clone()
    spotted[:, 10:12, 28:30] += 0.1
    torch.testing.assert_close(despeckled(spotted, DISK, 4), clean)
    assert despeckled(spotted, torch.eye(5) / 5, 4) is spotted
