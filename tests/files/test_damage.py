import resource
import signal
import stat
import struct
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from deblur import InputError
from deblur.files.disk import Outputs, atomic_write, remove_partials
from deblur.files.images import FORMATS, read_pages, write_pages
from deblur.files.page import Page

RGB = np.random.default_rng(0).integers(0, 255, (48, 64, 3), "u1")
STACK = RGB.transpose(2, 0, 1)


def pillow(**options):
    return lambda path: Image.fromarray(RGB).save(path, **options)


def own(path):
    write_pages(path, [Page.of(RGB, texts={"Author": "someone or other"})])


WRITERS = {
    **{f"own{kind.suffixes[0]}": own for kind in FORMATS},
    "progressive.jpg": pillow(progressive=True),
    "lossy.webp": pillow(quality=80),
    "late-directory.tif": pillow(compression="tiff_lzw"),
    "strips.tif": pillow(compression="jpeg"),
    "tiles.tif": partial(tifffile.imwrite, data=RGB, compression="jpeg", tile=(32, 32)),
    "packed.tif": partial(tifffile.imwrite, data=RGB, compression="packbits", bigtiff=True),
    "imagej.tif": partial(tifffile.imwrite, data=STACK, imagej=True, metadata={"axes": "ZYX"}),
    "one-directory.tif": partial(tifffile.imwrite, data=STACK, imagej=True, truncate=True),
    "stack.ome.tif": partial(tifffile.imwrite, data=STACK, photometric="minisblack"),
    "packed.fits": lambda path: fits.CompImageHDU(STACK[0]).writeto(path),
    "gzipped.fits.gz": lambda path: fits.writeto(path, STACK),
}


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_anywhere_is_refused_or_has_lost_no_pixel(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    data, whole, refused = path.read_bytes(), [page.pixels for page in read_pages(path)], 0
    lengths = [
        *np.random.default_rng(0).integers(0, len(data), 40),
        *range(len(data) - 6, len(data)),
    ]
    for length in lengths:
        path.write_bytes(data[:length])
        try:
            np.testing.assert_array_equal([page.pixels for page in read_pages(path)], whole)
        except InputError:
            refused += 1
    assert refused >= 25


@pytest.mark.parametrize("ending", [b"\xff\xd9", bytes(4000)])
def test_a_jpeg_that_was_closed_or_padded_after_a_cut_is_refused(tmp_path, ending):
    pillow()(path := tmp_path / "a.jpg")
    path.write_bytes(path.read_bytes()[:-700] + ending)
    with pytest.raises(InputError, match="truncated"):
        read_pages(path)


@pytest.mark.parametrize("kind", FORMATS, ids=lambda kind: kind.name)
def test_a_disk_that_fills_at_the_last_byte_is_an_error(tmp_path, kind):
    own(path := tmp_path / f"a{kind.suffixes[0]}")
    size, limits = path.stat().st_size, resource.getrlimit(resource.RLIMIT_FSIZE)
    path.unlink()
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size - 1, limits[1]))
    try:
        with pytest.raises(InputError, match="cannot write"):
            own(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert list(tmp_path.iterdir()) == []


def test_a_replaced_file_keeps_its_permissions(tmp_path):
    (path := tmp_path / "a.png").touch(0o640)
    own(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_outputs_appear_together_or_not_at_all(tmp_path):
    def write_both():
        with Outputs(overwrite=False) as outputs:
            for name in "ab":
                with outputs.file(tmp_path / name) as file:
                    file.write(b"new")
            (tmp_path / "b").symlink_to("nowhere")

    with pytest.raises(InputError, match="overwrite"):
        write_both()
    assert [path.name for path in tmp_path.iterdir()] == ["b"]


@pytest.mark.parametrize("other", ["1", "2"])
def test_clearing_up_spares_what_a_living_run_is_writing(tmp_path, other):
    mine, theirs = (tmp_path / ("long name " * 9 + ending) for ending in ("1", other))
    with Outputs(overwrite=True) as outputs:
        with outputs.file(mine) as file:
            file.write(b"mine")
        with atomic_write(theirs) as file:
            remove_partials([theirs])
    assert mine.read_bytes() == b"mine"


@pytest.mark.parametrize(
    "write",
    [
        partial(tifffile.imwrite, shape=(90, 200, 200), dtype="u1", planarconfig="separate"),
        partial(tifffile.imwrite, shape=(30, 200, 200), dtype="u1"),
        partial(tifffile.imwrite, shape=(300, 5, 5), dtype="u1"),
    ],
)
def test_channels_and_pages_count_towards_the_limit(tmp_path, write):
    write(tmp_path / "a.tif", photometric="minisblack")
    with pytest.raises(InputError, match="max_megapixels"):
        read_pages(tmp_path / "a.tif", 0.5)
    assert read_pages(tmp_path / "a.tif", 2)


QUICK = ("--kernel", "box:size=3", "--prior", "tv")


@pytest.mark.parametrize(
    ("card", "value"),
    [
        (b"OBJECT  = 'M31\tcore' / a\tnote", "M31 core"),
        (b"OBJECT  = 'M31\0\0'", "M31"),
        (b"OBJECT  = 'Ren\xe9'", "Ren?"),
        (b"object  = M31 core", "M31 core"),
        (b"EXTNAME = it's mine", 'it"s mine'),
        (b"CRPIX1  = '12.5'", 10.5),
        (b"GAIN    = 1.5e-1", 0.15),
        (b"CONTINUE  'nothing'", None),
    ],
)
def test_a_careless_card_in_any_fits_header_is_mended(cli, card, value):
    units = [
        kind(STACK[0], fits.Header({"STAND-IN": 1})) for kind in (fits.PrimaryHDU, fits.ImageHDU)
    ]
    fits.HDUList(units).writeto(path := Path("a.fits"))
    path.write_bytes(path.read_bytes().replace(b"STAND-IN=" + b"1".rjust(21), card.ljust(30)))
    assert cli("restore", path, *QUICK, "--crop", "2,2,20,20", "-o", "b.fits").err == ""
    with fits.open("b.fits") as result:
        result.verify("exception")
        assert [unit.header.get(card[:8].decode()) for unit in result] == [value] * 2
        np.testing.assert_array_equal(result[1].data, STACK[0, 2:22, 2:22])


@pytest.mark.parametrize("ending", [b"", b" " * 6000, b"special records " * 400])
def test_a_fits_file_may_end_without_padding_or_with_more(tmp_path, ending):
    fits.writeto(path := tmp_path / "a.fits", STACK[0])
    path.write_bytes(path.read_bytes()[: 2880 + STACK[0].size] + ending)
    np.testing.assert_array_equal(read_pages(path)[0].pixels[..., 0], STACK[0])


@pytest.mark.parametrize(
    "tag",
    [
        (270, "s", 0, '{"shape": [99, 99]}'),
        (270, "s", 0, '<OME><Image Name="a & b"/></OME>'),
        (34664, "I", 1, 10**8),
        (42113, "s", 0, "none"),
    ],
)
def test_stale_or_malformed_tags_do_not_stop_sound_pixels(cli, tag):
    tifffile.imwrite(
        path := Path("a.tif"),
        RGB,
        metadata=None,
        extratags=[tag][: tag[0] != 270],
        description=tag[3] if tag[0] == 270 else None,
    )
    as_exif = (
        struct.pack("<HH", code, 4) for code in (34664, 34665)
    )  # tifffile writes no pointer.
    path.write_bytes(path.read_bytes().replace(*as_exif))
    np.testing.assert_array_equal(read_pages(path)[0].pixels, RGB)
    ran = cli("restore", path, *QUICK)
    assert (ran.status, ran.err.count("\n"), "dropped" in ran.err) == (0, 1, True)


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("a.png", "its 900×800 pixels"),
        ("a.tif", "its 2 pages of 900×800 pixels"),
        ("a.npy", "its 2 pages of 900×800 pixels"),
        ("a.fits.gz", "its 2 pages of 900×800 pixels"),
    ],
)
def test_a_refusal_names_the_file_and_its_true_size(cli, name, size):
    Image.new("L", (900, 800)).save("a.png")
    planes = np.zeros((2, 800, 900), "f4")
    writers = {"a.tif": tifffile.imwrite, "a.npy": np.save, "a.fits.gz": fits.writeto}
    writers.get(name, lambda *_: None)(name, planes)
    assert cli("restore", name, "--max-megapixels", 0.1).refused(name, size)


@pytest.mark.parametrize("key", ["kernels", "weights", "shape", "deblur_blur_format"])
def test_a_blur_whose_header_claims_too_much_is_refused_by_name(cli, photo, key):
    parts = {"kernels": np.ones((1, 3, 3)), "weights": np.ones((1, 1, 1)), "shape": (40, 48)}
    np.savez(
        "blur.npz", **{k: v for k, v in (parts | {"deblur_blur_format": 1}).items() if k != key}
    )
    with zipfile.ZipFile("blur.npz", "a") as archive, archive.open(f"{key}.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (2, 10**7, 10**7)}
        np.lib.format.write_array_header_1_0(member, header)
    ran = cli("restore", photo, "--kernel", "blur.npz")
    assert ran.refused("blur.npz", "damaged", "2×10000000×10000000")


def test_a_blur_above_the_limit_is_refused_with_its_true_size(cli, photo):
    parts = {"kernels": np.ones((1, 3, 3)), "weights": np.ones((1, 40, 48)), "shape": (40, 48)}
    np.savez("blur.npz", deblur_blur_format=1, **parts)
    command = "restore", photo, "--kernel", "blur.npz", "--max-kernel-size"
    assert cli(*command, 2).refused("blur.npz", "3 pixels across")
    assert cli(*command, 3).refused("blur.npz", "1×40×48 values of 'weights'")
