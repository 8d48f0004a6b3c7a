import copy
import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

import deblur
from deblur.transforms import Degrade, Restore


def test_a_given_kernel_and_noise_are_all_that_is_added(face):
    degraded, kernel, noise = Degrade("motion:length=7,angle=30", 0.02, seed=0).sample(face)
    error = degraded.numpy() - ndimage.convolve(face, kernel[None])
    assert error.std() == pytest.approx(noise, rel=0.03)


def test_images_change_and_the_rest_of_a_sample_does_not(face):
    image = tv_tensors.Image((face * 255).byte())
    boxes = tv_tensors.BoundingBoxes([[1, 2, 30, 40]], format="XYXY", canvas_size=(96, 104))
    sample = {"image": image, "mask": tv_tensors.Mask(face[0] > 0.5), "boxes": boxes, "label": 3}
    degraded = Degrade("disk:radius=3", 0.004, seed=0)(sample)
    restored = Restore("disk:radius=3", prior="tv")(degraded)
    assert (type(restored["image"]), restored["image"].dtype) == (tv_tensors.Image, torch.uint8)
    assert all(restored[key] is sample[key] for key in ("mask", "boxes", "label"))
    before, after = ((each["image"] / 255 - face).norm() for each in (degraded, restored))
    assert after < 0.7 * before
    assert Degrade()(v2.functional.to_pil_image(image)).size == (104, 96)


@pytest.mark.filterwarnings("ignore:.*(fork|worker processes)")
@pytest.mark.parametrize("copied", [lambda x: x, copy.deepcopy], ids=["itself", "copy"])
def test_a_seed_repeats_a_run_but_no_worker_or_epoch_repeats_another(face, copied):
    def two_epochs():
        degrade = copied(Degrade(size=9, seed=1))
        loader = DataLoader(
            [face[:, :24, :24]] * 4,
            None,
            num_workers=2,
            collate_fn=degrade,
            multiprocessing_context="fork",
        )
        return torch.stack([*loader, *loader]).flatten(1)

    first = two_epochs()
    assert len(np.unique(first, axis=0)) == 8
    torch.testing.assert_close(two_epochs(), first)


@pytest.mark.parametrize("seed", [None, 1])
def test_copies_and_ranks_draw_anew(face, monkeypatch, seed):
    draws = []
    for rank in "01":
        monkeypatch.setenv("RANK", rank)
        torch.manual_seed(0)
        first = Degrade(size=9, seed=seed)
        every = first, copy.deepcopy(first), copy.copy(first), pickle.loads(pickle.dumps(first))
        draws += [each(face[:, :16, :16]).flatten() for each in every]
    assert len(torch.stack(draws).unique(dim=0)) == 8


@pytest.mark.parametrize("seed", range(8))
def test_the_frames_of_a_video_share_a_sensor_but_not_its_noise(seed):
    frames = Degrade(size=7, seed=seed)(tv_tensors.Video(torch.full((4, 3, 64, 64), 0.5)))
    levels = frames.std((2, 3)).mean(1)
    assert levels.max() <= 1.3 * levels.min() + 1e-3
    assert levels.max() < 1e-3 or not frames[0].equal(frames[1])


def test_samples_batch_into_a_kernel_for_each(face):
    degrade, image = Degrade(noise=0, size=12, seed=0), face[:, :32, :32]
    (batch,) = DataLoader([degrade.sample(image) for _ in range(6)], batch_size=6)
    expected = deblur.Blur(batch.kernel, (32, 32), "reflect")(image.expand(6, -1, -1, -1))
    torch.testing.assert_close(batch.image, expected)


def picture_in(mode, face):
    photo = v2.functional.to_pil_image(face[:, 20:52, 20:52])
    if mode[0] in "IF":
        kind = {"I": "i4", "F": "f4", "I;16B": ">u2"}.get(mode, "<u2")
        values = np.array(photo.convert("L")).astype(float) * 257
        return Image.frombytes(mode, photo.size, values.astype(kind).tobytes())
    if mode[-1] in "Aa" and mode != "PA":
        photo.putalpha(Image.linear_gradient("L").resize(photo.size).point(lambda v: 128 + v // 2))
    return photo.convert("LA" if mode == "La" else photo.mode).convert(mode)


@pytest.mark.parametrize("mode", Image.MODES)
def test_a_picture_of_any_mode_is_blurred_and_restored_in_it(face, mode):
    def look(picture):
        if picture.mode[0] in "IF":
            return np.array(picture)[..., None] / 257
        return np.array(picture.convert("LA" if mode == "La" else "RGBA"), float)

    picture = picture_in(mode, face)
    blurred = Degrade("box:size=3", 0)(picture)
    assert blurred.mode == {"1": "L", "P": "RGB", "PA": "RGBA"}.get(mode, mode)
    expected = look(picture)
    colours = slice(max(1, expected.shape[2] - 1))
    expected[..., colours] = ndimage.uniform_filter(expected[..., colours], (3, 3, 1))
    assert abs(look(blurred) - expected).mean() < (0.005 if mode[0] in "IF" else 1.2)
    restored = Restore("box:size=3", noise=0.004, prior="tv", effort="quick")(blurred)
    before, after = (abs(look(each) - look(picture)).mean() for each in (blurred, restored))
    assert (restored.mode, after < before) == (blurred.mode, True)


def test_a_tensor_of_sixteen_bits_keeps_them(face):
    deep = (face[:, :16, :16] * 65535).to(torch.uint16)
    found = Degrade("box:size=3", 0)(deep)
    assert found.dtype == torch.uint16
    np.testing.assert_allclose(found, ndimage.uniform_filter(deep.double(), (1, 3, 3)), atol=0.6)
