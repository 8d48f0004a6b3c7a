import resource
import signal
import stat
from functools import partial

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
