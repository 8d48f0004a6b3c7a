import numpy as np
import pytest
import torch
from scipy import signal

import deblur
from deblur.feasibility.metrics import psnr

KERNEL = np.tri(5, 8) / np.tri(5, 8).sum()
both_priors = pytest.mark.parametrize("prior", ["tv", "learned"])


def photographed(sharp, noise=0.005):
    """The valid part of scipy's blur, and the scene under it."""
    blurred = torch.from_numpy(signal.convolve(sharp.numpy(), KERNEL[None], "valid")).float()
    return blurred + noise * torch.randn_like(blurred), sharp[:, 2:-2, 3:-4]


@pytest.mark.parametrize(
    ("method", "gain"), [({"prior": "tv"}, 6), ({"prior": "learned"}, 7), ({"solver": "lopez"}, 3)]
)
def test_sharpens_up_to_an_unknown_boundary(face, method, gain):
    blurred, sharp = photographed(face)
    assert (
        psnr(deblur.restore(blurred, KERNEL, **method).image, sharp) > psnr(blurred, sharp) + gain
    )


@both_priors
def test_one_bright_pixel_stays_finite(prior):
    image = torch.zeros(32, 32)
    image[10, 20] = 1
    assert deblur.restore(image, "gaussian:sigma=2", prior=prior).image.isfinite().all()


@both_priors
@pytest.mark.parametrize("shape", [(5, 7), (1, 40), (40, 1), (3, 1, 1), (2, 9, 9), (4, 9, 9)])
def test_odd_shapes_are_kept(prior, shape):
    image = deblur.restore(torch.rand(shape), "gaussian:sigma=1", prior=prior).image
    assert image.shape == shape
    assert image.isfinite().all()


@both_priors
@pytest.mark.parametrize("spec", ["gaussian:sigma=2,size=9", "motion:length=9,angle=30"])
def test_a_ramp_does_not_ring_at_its_edges(prior, spec):
    ramp = np.tile(np.linspace(0, 1, 90), (60, 1))
    blurred = signal.convolve(ramp, deblur.load_kernel(spec), "valid")
    restored = deblur.restore(blurred, spec, prior=prior).image
    wrapped = deblur.restore(blurred, spec, prior=prior, boundary="circular").image
    error, ringing = (np.abs(each - ramp[4:-4, 4:-4]).max() for each in (restored, wrapped))
    # A prior may level off the last three columns, which the blur hardly records.
    assert error < 3 / 89 < ringing / 10


@both_priors
def test_a_constant_stays_constant(prior):
    image = torch.full((3, 20, 20), 1000.0)
    assert torch.equal(deblur.restore(image, KERNEL, prior=prior).image, image)


@both_priors
def test_a_batch_equals_its_images_run_singly(face, prior):
    batch = torch.stack(
        [
            photographed(face[:, :40, :48] * scale, noise)[0]
            for scale, noise in ((1, 0.002), (3, 0.1))
        ]
    )
    result = deblur.restore(batch, KERNEL, prior=prior)
    for index, image in enumerate(batch):
        alone = deblur.restore(image, KERNEL, prior=prior)
        assert torch.equal(result.image[index], alone.image)
        assert float(result.noise[index]) == pytest.approx(alone.noise)


@both_priors
def test_intensities_and_channel_ratios_survive(face, prior):
    blurred, sharp = photographed(face * torch.tensor([1, 0.5, 0.1])[:, None, None])
    plain = deblur.restore(blurred, KERNEL, prior=prior).image
    shifted = deblur.restore(4000 * blurred - 300, 7 * KERNEL, prior=prior).image
    assert psnr((shifted + 300) / 4000, plain.clamp(0, 1)) > 55
    torch.testing.assert_close(plain.mean((1, 2)), sharp.mean((1, 2)), rtol=0.02, atol=0)


@pytest.mark.parametrize(
    "dtype", ["uint8", "uint16", "int16", "int64", "float16", "float32", ">f8"]
)
def test_arrays_come_back_as_they_went_in(face, dtype):
    blurred, sharp = (
        image.permute(1, 2, 0).numpy() for image in photographed(face[:, 24:80, 24:88])
    )
    image = (blurred.clip(0, 1) * 250).astype(dtype)[::-1]
    image.flags.writeable = False
    result = deblur.restore(image, KERNEL[::-1], prior="tv")
    assert (result.image.shape, result.image.dtype) == (image.shape, image.dtype)
    assert isinstance(result.kernel, np.ndarray)
    assert np.abs(result.image[::-1] / 250 - sharp).mean() < 0.5 * np.abs(blurred - sharp).mean()


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.uint8])
def test_tensors_keep_their_dtype_and_are_not_modified(face, dtype):
    image = (face[:, :24, :24] * 255).to(dtype)
    before = image.clone()
    assert deblur.restore(image, KERNEL).image.dtype == dtype
    assert torch.equal(image, before)


def test_strength_trades_smoothness_for_sharpness(face):
    blurred, _ = photographed(face[:, 24:80, 24:88])
    roughness = [
        deblur.restore(blurred, KERNEL, strength=s).image.diff().abs().mean() for s in (0.3, 1, 3)
    ]
    assert roughness == sorted(set(roughness))


@pytest.mark.parametrize("prior", ["tv", "learned"])
def test_each_channel_keeps_its_own_scale(prior):
    flat = np.full((64, 64, 3), [200, 1000, 40000], np.uint16)
    assert np.array_equal(deblur.restore(flat, KERNEL, prior=prior).image, flat)
    counts = np.random.default_rng(0).poisson(flat).astype(np.uint16)
    restored = deblur.restore(counts, "gaussian:sigma=2", prior=prior).image
    assert (restored.std((0, 1)) < 0.5 * counts.std((0, 1))).all()
    np.testing.assert_allclose(restored.mean((0, 1)), flat[0, 0], rtol=0.005)


def test_linear_light_undoes_a_blur_that_happened_there(face):
    light = torch.where(face <= 0.04045, face / 12.92, ((face + 0.055) / 1.055) ** 2.4)
    blurred = photographed(light, noise=0)[0].clamp_min(0)
    encoded = torch.where(
        blurred <= 0.0031308, 12.92 * blurred, 1.055 * blurred ** (1 / 2.4) - 0.055
    )
    plain, linear = (deblur.restore(encoded, KERNEL, linear=flag).image for flag in (False, True))
    assert psnr(linear, face[:, 2:-2, 3:-4]) > psnr(plain, face[:, 2:-2, 3:-4]) + 3


@pytest.mark.parametrize("noise", [0.003, 0.02, 0.08])
def test_white_noise_is_measured(astronaut, noise):
    blurred, _ = photographed(astronaut[:1, :200, 100:300], noise)
    assert deblur.restore(blurred, KERNEL, prior="tv").noise == pytest.approx(noise, rel=0.15)


def test_an_image_of_gaps_alone_comes_back_as_it_was():
    assert deblur.restore(torch.full((9, 9), torch.nan), KERNEL).image.isnan().all()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"image": torch.rand(64, 64, 3)}, r"\(C, H, W\)"),
        ({"image": [[1.0]]}, "tensor or a NumPy array"),
        ({"image": torch.rand(0, 4)}, "not an image"),
        ({"noise": -1}, "noise"),
        ({"strength": 0}, "strength"),
        ({"prior": "magic"}, "learned, tv"),
        ({"boundary": "mirror"}, "unknown, circular"),
        ({"mask": torch.ones(4, 4)}, "mask has shape"),
        ({"kernel": "missing.csv"}, "neither a file"),
    ],
)
def test_bad_arguments_are_named(arguments, cause):
    with pytest.raises(deblur.InputError, match=cause):
        deblur.restore(**{"image": torch.rand(9, 9), "kernel": KERNEL, **arguments})
