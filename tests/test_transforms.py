import numpy as np
import pytest
import torch
from scipy import ndimage
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.transforms import v2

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
def test_a_seed_repeats_a_run_but_no_worker_or_epoch_repeats_another(face):
    def two_epochs():
        degrade = Degrade(size=9, seed=1)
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


def test_torchvision_is_off_the_start_up_path(python):
    code = "import sys, deblur; deblur.restore, deblur.solve; print('torchvision' in sys.modules)"
    assert python("-c", code).out.strip() == "False"
