import numpy as np
import pytest
import skimage.data
import torch

import deblur
from deblur.diagnosis.blind.backbone import packaged
from deblur.diagnosis.regions.reader import MotionReader
from deblur.diagnosis.regions.scorer import RegionScorer
from deblur.training import descent
from deblur.training.descent import Budget, descend
from deblur.training.layers import reader, repair, scorer
from deblur.training.layers.sampler import Sampler
from deblur.training.layers.simulator import simulate
from deblur.training.pool import build_pool

CPU = torch.device("cpu")


@pytest.fixture(scope="module")
def pool():
    return build_pool([skimage.data.astronaut()], 0, 1)


def test_the_stated_motions_explain_the_pictures_better_than_others(pool):
    shots = simulate(Sampler(np.random.default_rng(0), 8, CPU), pool, 64, 1, 16)
    torch.testing.assert_close(shots.coverage.sum(1), torch.ones(8, 64, 64))
    motions = shots.motions.gather(1, shots.coverage.argmax(1, keepdim=True))[:, 0]

    def misfit(factor):
        fields = torch.stack(((factor * motions).imag, (factor * motions).real), 1)
        made = [deblur.MotionBlur(f)(x) for f, x in zip(fields, shots.sharp, strict=True)]
        return (torch.stack(made) - shots.blurred).abs().mean()

    assert misfit(1) < min(misfit(0.6), misfit(1.6), misfit(1j))


def test_one_seed_gives_one_batch(pool):
    first, again = (
        simulate(Sampler(np.random.default_rng(1), 2, CPU), pool, 32, 3, 0) for _ in range(2)
    )
    assert first.blurred.equal(again.blurred)


def test_the_packaged_reader_knows_more_than_a_new_one(pool):
    new, trained = (
        reader.loss_of(each, np.random.default_rng(0), pool, 16)().item()
        for each in (MotionReader(), packaged(MotionReader, "motion_reader", CPU))
    )
    assert trained < new - 1


def test_the_packaged_scorer_knows_more_than_a_new_one(pool):
    reads = packaged(MotionReader, "motion_reader", CPU)
    new, trained = (
        scorer.loss_of(each, reads, np.random.default_rng(0), pool, 2)().item()
        for each in (RegionScorer(), packaged(RegionScorer, "region_scorer", CPU))
    )
    assert trained < 0.8 * new


def test_a_step_of_repair_reaches_both_ends_of_the_network(pool):
    network = repair.from_prior()
    repair.loss_of(network, np.random.default_rng(0), pool, 1)().backward()
    assert network.tail.weight.grad.flatten(1).any(1)[[0, 14, 15]].all()
    assert network.head.weight.grad[:, 24:].any()


def test_an_interrupted_run_ends_as_a_whole_one_does(tmp_path, monkeypatch):
    monkeypatch.setattr(descent, "SECONDS_BETWEEN_CHECKPOINTS", -1)

    def trained(checkpoint=None, stop=None, recipe=""):
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 3), torch.nn.Conv2d(2, 1, 3))
        image = torch.rand(1, 1, 8, 8)
        budget = Budget(
            12, checkpoint=checkpoint, track=lambda steps, _: steps[:stop], recipe=recipe
        )
        descend(network, lambda: network(image).square().mean(), budget)
        return network[0].weight

    halfway = trained(tmp_path / "c", 6)
    torch.testing.assert_close(trained(tmp_path / "c"), whole := trained())
    assert not halfway.allclose(whole)
    with pytest.raises(deblur.InputError, match="other images or options"):
        trained(tmp_path / "c", recipe="another")


def test_a_run_ends_when_its_minutes_are_spent():
    network = torch.nn.Sequential(torch.nn.Conv2d(1, 2, 3), torch.nn.Conv2d(2, 1, 3))
    steps = []

    def loss():
        steps.append(None)
        return network(torch.ones(1, 1, 8, 8)).sum()

    descend(network, loss, Budget(10**4, minutes=1e-4))
    assert len(steps) < 10**4
