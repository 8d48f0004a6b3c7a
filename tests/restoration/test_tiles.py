import threading
from dataclasses import replace
from unittest.mock import patch

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import deblur
from deblur.batch.local import side_by_side
from deblur.diagnosis.bitmap import Bitmap
from deblur.diagnosis.defects.detect import Defects
from deblur.diagnosis.observation import Observation
from deblur.feasibility.metrics import psnr
from deblur.files.given import loaded
from deblur.formation.raster import Raster
from deblur.ground.options import Options
from deblur.priors.total_variation import TotalVariation
from deblur.restoration import tiles
from deblur.restoration.pipeline import restore_image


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
    sharp = astronaut[:1, 50:150, :400] if tile == 64 else astronaut[:1, :200, 100:420]
    image = blurred(sharp, kernel, "valid" if boundary == "unknown" else boundary)
    tiled, whole = (
        deblur.restore(image, kernel, prior=prior, boundary=boundary, tile=t).image
        for t in (tile, None)
    )
    assert 45 < psnr(tiled, whole.clamp(0, 1)) < 200


def test_running_out_of_memory_retries_with_smaller_tiles(astronaut, monkeypatch):
    image, deconvolve, room = (
        blurred(astronaut[:1, :300, :300], "box:size=3"),
        TotalVariation.restored,
        200,
    )
    expected = deblur.restore(image, "box:size=3", prior="tv").image

    def cramped(method, problem, *arguments):
        if max(problem.crop(problem.observation).shape) > room:
            raise RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR")
        return deconvolve(method, problem, *arguments)

    monkeypatch.setattr(TotalVariation, "restored", cramped)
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


def test_tiles_side_by_side_give_the_same_and_leave_the_threads_as_they_were(face, monkeypatch):
    image, deconvolve, seen = (
        blurred(face[:1, :40].repeat(1, 1, 6), "box:size=3"),
        TotalVariation.restored,
        set(),
    )

    def watched(*arguments, **options):
        seen.add((threading.get_ident(), torch.get_num_threads()))
        return deconvolve(*arguments, **options)

    def restored(threads):
        torch.set_num_threads(threads)
        seen.clear()
        return restore_image(source, options, workers=side_by_side).image.samples

    source = Raster(image, 1.0, image.device)
    options = loaded(Options(kernel="box:size=3", prior="tv", tile=160))
    monkeypatch.setattr(TotalVariation, "restored", watched)
    former = torch.get_num_threads()
    try:
        torch.testing.assert_close(restored(1), restored(2))
        assert ([count for _, count in seen], torch.get_num_threads()) == ([1, 1], 2)
        monkeypatch.setattr(TotalVariation, "restored", lambda *_, **__: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            restored(2)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(former)


def test_a_window_read_in_bands_is_reduced_as_a_whole_one_is(astronaut):
    raster = Raster((1.3 * astronaut).clamp(0, 1).repeat(1, 3, 3), 1.0, torch.device("cpu"))
    seen = replace(
        Defects.of(raster, None, None).under(None).observation, ignored=Bitmap(raster.shape)
    )
    window = range(7, 1500), range(30, 1431)
    with patch.object(Observation, "read", autospec=True, side_effect=Observation.read) as read:
        banded = seen.read_reduced(window, 3)
    whole = seen.read(window).reduced(3)
    assert read.call_count > 1
    torch.testing.assert_close(banded.image, whole.image)
    assert whole.brighter.any()
    assert torch.equal(banded.brighter, whole.brighter)


def test_a_long_shake_keeps_more_of_a_tile_than_its_margins_take():
    assert tiles.within_canvas(tiles.CANVAS, torch.ones(89, 89), [180, 150], 5) > 2 * 5 * 180
