import numpy as np
import skimage.data

from deblur.restoration.verifier import Verifier
from deblur.training.descent import Budget
from deblur.training.pool import build_pool
from deblur.training.verifier import draw_examples, fit, gains


def test_the_verifier_learns_from_examples():
    pool = build_pool([skimage.data.astronaut()[:256, :256]], 0, 1)
    examples, network = draw_examples(np.random.default_rng(0), pool), Verifier()
    before = gains(network, examples)[1].mean()
    fit(network, examples, Budget(12, 0), batch=2)
    assert gains(network, examples)[1].mean() > before
