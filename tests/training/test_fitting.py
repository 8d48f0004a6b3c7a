from functools import partial

import numpy as np
import pytest
import skimage.data
import torch

from deblur.diagnosis.blind.fitting.networks import FittingNetworks
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import transfer_function
from deblur.training import fitting
from deblur.training.descent import Budget
from deblur.training.pool import build_pool


def test_a_kernel_is_compared_with_the_truth_at_its_best_shift():
    true = kernels.centred(kernels.gaussian(1.5), 21, 21)[None, None]
    own = true.roll((3, -2), (2, 3)).lerp(true.roll((4, -2), (2, 3)), 0.5)
    shift = fitting.shift_between(*(transfer_function(k, (32, 32)) for k in (own, true)), (32, 32))
    assert shift[0].tolist() == pytest.approx([3.5, -2], abs=0.05)


def test_the_networks_learn_through_the_fit():
    losses = partial(fitting.search_losses, count=2, frames=(15,))
    pool, networks = build_pool([skimage.data.astronaut()[:256, :256]], 0, 1), FittingNetworks()

    @torch.no_grad()
    def loss():
        return sum(losses(np.random.default_rng(1), pool, networks))

    before = loss()
    fitting.fit(networks, pool, Budget(25, 1), under_way=1, losses=losses)
    assert loss() < before
