import numpy as np
import torch
from scipy import ndimage

import deblur
from deblur.restoration.despeckle import despeckled

DISK = deblur.load_kernel("disk:radius=2").float()


def test_specks_give_way_to_scipys_median():
    image = torch.rand(2, 19, 17) ** 8
    median = ndimage.median_filter(image, (1, 3, 3), mode="nearest")
    spread = ndimage.morphological_gradient(median, (1, 3, 3), mode="nearest")
    is_speck = abs(image.numpy() - median) >= 0.012 + spread
    assert 0.05 < is_speck.mean() < 0.95
    np.testing.assert_array_equal(despeckled(image, DISK, 4), np.where(is_speck, median, image))


def test_a_speck_goes_but_a_star_and_an_edge_stay():
    scene = torch.zeros(1, 40, 40)
    scene[:, 10, 10], scene[:, 30:] = 5, 0.6
    clean = deblur.Blur(DISK, (40, 40), "reflect")(scene)
    spotted = clean.clone()
    spotted[:, 10:12, 28:30] += 0.1
    torch.testing.assert_close(despeckled(spotted, DISK, 4), clean)
    assert despeckled(spotted, torch.eye(5) / 5, 4) is spotted
