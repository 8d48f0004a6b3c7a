import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import deblur
from deblur.metrics import psnr
from deblur.raster import Raster
from deblur.restoration import recipe, tiles


def blurred(sharp, kernel, boundary="valid"):
    image = deblur.Blur(kernel, sharp.shape[1:], boundary)(sharp)
    return image + 0.005 * torch.randn_like(image)


@given(st.integers(1, 400), st.integers(1, 400), st.integers(64, 130))
def test_tiles_cover_every_pixel_with_weights_that_sum_to_one(height, width, tile):
    source = Raster(torch.rand(1, height, width), 1.0, torch.device("cpu"))
    region = range(height // 3, height), range(width)
    layout = [tiles.spans(part, tile, 25) for part in region]
    blank = source.blank(*map(len, region))
    result = tiles.map_tiles(blank, region, layout, lambda w: source.read(w) + 1)
    torch.testing.assert_close(result.samples, source.samples[:, height // 3 :] + 1)


@pytest.mark.parametrize(
    ("prior", "kernel", "boundary", "tile"),
    [
        ("learned", "motion:length=15,angle=30", "unknown", 160),
        ("tv", "disk:radius=4", "circular", 160),
        ("tv", "gaussian:sigma=8,size=65", "unknown", 64),
    ],
)
def test_tiled_and_whole_results_agree(astronaut, prior, kernel, boundary, tile):
    sharp = astronaut[:1, 50:150] if tile == 64 else astronaut[:1, :320, 100:420]
    image = blurred(sharp, kernel, "valid" if boundary == "unknown" else boundary)
    tiled, whole = (
        deblur.restore(image, kernel, prior=prior, boundary=boundary, tile=t).image
        for t in (tile, None)
    )
    assert 45 < psnr(tiled, whole.clamp(0, 1)) < 200


def test_running_out_of_memory_retries_with_smaller_tiles(astronaut, monkeypatch):
    image, deconvolve, room = (
        blurred(astronaut[:1, :300, :300], "box:size=3"),
        recipe.deconvolve,
        200,
    )
    expected = deblur.restore(image, "box:size=3", prior="tv").image

    def cramped(tile, *arguments, **options):
        if max(tile.shape) > room:
            raise RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")
        return deconvolve(tile, *arguments, **options)

    monkeypatch.setattr(recipe, "deconvolve", cramped)
    assert psnr(deblur.restore(image, "box:size=3", prior="tv").image, expected.clamp(0, 1)) > 45
    room = 10
    with pytest.raises(deblur.InputError, match="smallest tiles"):
        deblur.restore(image, "box:size=3", prior="tv")


def test_a_diagnosis_that_runs_out_of_memory_is_tried_again(face, monkeypatch):
    failures, real = [torch.OutOfMemoryError("CUDA out of memory")], torch.fft.rfft2

    def cramped(*arguments, **options):
        if failures:
            raise failures.pop()
        return real(*arguments, **options)

    image = blurred(face, "box:size=3")
    expected = deblur.restore(image, "box:size=3", prior="tv").image
    monkeypatch.setattr(torch.fft, "rfft2", cramped)
    torch.testing.assert_close(deblur.restore(image, "box:size=3", prior="tv").image, expected)
    assert not failures
