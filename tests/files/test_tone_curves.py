import struct

import numpy as np
import pytest
import skimage.data
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, PngImagePlugin
from scipy import ndimage

import deblur
from deblur.files.images import read_pages, write_pages
from deblur.files.page import Page
from deblur.files.tone_curves import tone_table
from deblur.formation.tone import Curve

PIXEL = np.zeros((1, 1, 3), np.uint8)


def profile(curve, name=b"gTRC"):
    """A display's, grey for `kTRC`; for any other name, Little CMS's sRGB with that tag changed."""
    whole = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    entries = struct.iter_unpack(">4sII", whole[132 : 132 + 12 * whole[131]])
    tags = {code: whole[start : start + size] for code, start, size in entries}
    tags |= dict.fromkeys([b"rTRC", name, b"bTRC"] if name == b"gTRC" else [name], curve)
    table, bodies, start = struct.pack(">I", len(tags)), b"", 132 + 12 * len(tags)
    for code, body in tags.items():
        table += struct.pack(">4sII", code, start + len(bodies), len(body))
        bodies += body + bytes(-len(body) % 4)
    space = b"GRAY" if name == b"kTRC" else b"RGB "
    header = struct.pack(">I", start + len(bodies)) + whole[4:16] + space + whole[20:128]
    return header + table + bodies


def parametric(kind, *values):
    numbers = (round(65536 * value) for value in values)
    return b"para" + bytes(4) + struct.pack(f">HH{len(values)}i", kind, 0, *numbers)


def sampled(*values):
    return b"curv" + bytes(4) + struct.pack(f">I{len(values)}H", len(values), *values)


PROPHOTO = profile(parametric(3, 1.8, 1, 0, 1 / 16, 1 / 32))


# BT.2408 puts paper white at 58% of PQ and 75% of HLG; 1000 cd/m² is 75.2% of PQ.
@pytest.mark.parametrize(
    ("stated", "value", "light"),
    [
        ({"cicp": (9, 16)}, 0.5807, 1),
        ({"cicp": (9, 16)}, 0.7518, 1000 / 203),
        ({"cicp": (9, 18)}, 0.5, (1 / 12) / 0.265),
        ({"cicp": (1, 1)}, 0.409, 0.18),
        ({"icc_profile": PROPHOTO}, 0.5, 0.5**1.8),
        ({"icc_profile": profile(sampled(563))}, 0.5, 0.5**2.2),
        ({"icc_profile": profile(sampled(), b"kTRC")}, 0.3, 0.3),
        ({"icc_profile": profile(sampled(0, 6554, 65535))}, 0.25, 0.05),
        ({"icc_profile": profile(b"cicp" + bytes((0, 0, 0, 0, 9, 16, 0, 1)), b"cicp")}, 0.5807, 1),
    ],
)
def test_stated_curves_give_the_standards_light(stated, value, light):
    curve, values = (
        Curve(table=tone_table(Page.of(PIXEL, **stated))),
        torch.tensor([value, -0.1, 1.2]),
    )
    assert float(curve.to_light(values)[0]) == pytest.approx(light, rel=0.005)
    torch.testing.assert_close(curve.from_light(curve.to_light(values)), values, atol=1e-4, rtol=0)
    rise = (curve.to_light(values.double() + 1e-7) - curve.to_light(values.double())) / 1e-7
    torch.testing.assert_close(curve.slope(values.double()), rise, rtol=0.01, atol=0)


def test_srgb_keeps_its_formula_however_it_is_stated():
    little_cms = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    for stated in ({}, {"icc_profile": little_cms}, {"cicp": (12, 13)}, {"cicp": (12, 2)}):
        assert tone_table(Page.of(PIXEL, **stated)) is None


@given(st.sampled_from([b"", b"curv\0\0\0\0\0\0", b"para\0\0\0\0\0"]), st.binary(max_size=40))
def test_a_damaged_profile_gives_a_rising_curve_or_none(start, rest):
    table = tone_table(Page.of(PIXEL, icc_profile=profile(start + rest)))
    assert table is None or bool((table.diff() > 0).all())


def test_pngs_gamma_is_read(tmp_path):
    (info := PngImagePlugin.PngInfo()).add(b"gAMA", (100_000).to_bytes(4))
    Image.fromarray(PIXEL).save(tmp_path / "a.png", pnginfo=info)
    table = tone_table(read_pages(tmp_path / "a.png")[0])
    torch.testing.assert_close(table, torch.linspace(0, 1, len(table), dtype=table.dtype))


def pq(light):
    power = (203 * light / 10_000) ** 0.1593017578125
    return ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375


@pytest.mark.parametrize(
    ("stated", "encode"),
    [({"cicp": (9, 16)}, pq), ({"icc_profile": profile(sampled(461))}, lambda x: x ** (1 / 1.8))],
    ids=["PQ", "gamma 1.8"],
)
def test_a_file_is_restored_better_in_its_own_curve_than_as_srgb(cli, tmp_path, stated, encode):
    light = (skimage.data.stereo_motorcycle()[0][150:278, 300:428] / 255) ** 2.2 + 0.002
    blurred = encode(
        ndimage.convolve(light, deblur.load_kernel("disk:radius=3").numpy()[..., None])
    )
    pixels = np.uint16(
        65535 * (blurred + np.random.default_rng(0).normal(0, 0.001, light.shape)).clip(0, 1)
    )
    errors = []
    for name, details in (("own.png", stated), ("srgb.png", {})):
        write_pages(tmp_path / name, [Page.of(pixels, **details)])
        ran = cli("restore", name, "--kernel", "disk:radius=3", "--linear", "-o", f"out-{name}")
        assert ran.status == 0
        errors.append(
            np.std(read_pages(tmp_path / f"out-{name}")[0].pixels / 65535 - encode(light))
        )
    assert errors[0] < 0.9 * errors[1]
    assert errors[0] < 0.6 * np.std(blurred - encode(light))
