import numpy as np
import skimage.data

from deblur.diagnosis.blind.scoring.blur_map_network import BlurMapNetwork
from deblur.training.blur_map import draw_example, fit, radius_accuracy
from deblur.training.descent import Budget
from deblur.training.pool import build_pool


def test_the_blur_map_network_learns_from_examples():
    pool = build_pool([skimage.data.astronaut()[:256, :256]], 0, 1)
    examples, network = [draw_example(np.random.default_rng(3), pool)], BlurMapNetwork()
    before = radius_accuracy(network, examples)
    fit(network, examples, Budget(40, 0), batch=2)
    assert radius_accuracy(network, examples) > before
