"""What other programs write is read rightly, and what is written misleads none of them."""

import io
import struct
import zlib
from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from PIL import Image, PngImagePlugin

from deblur import InputError
from deblur.files import images
from deblur.files.images import encode, format_for, opened, read_pages, write_pages
from deblur.files.metadata.exif import tags_of
from deblur.files.metadata.icc import srgb_profile
from deblur.files.page import Page

RGB = np.random.default_rng(0).integers(0, 255, (18, 24, 3), "u1")
GREY = RGB[..., 0]
OME = "{http://www.openmicroscopy.org/Schemas/OME/2016-06}"
XMP = b"""<x xmlns:c="http://ns.google.com/photos/1.0/container/" xmlns:dc="dc" xmlns:tiff="tiff"
xmlns:GCamera="http://ns.google.com/photos/1.0/camera/" xmlns:n="http://ns.adobe.com/xmp/note/"
xmlns:hdrgm="http://ns.adobe.com/hdr-gain-map/1.0/" xmlns:GPano="http://ns.google.com/photos/1.0/panorama/"
hdrgm:Version='1.0' GCamera:MicroVideoOffset="9" GCamera:BurstID="7" n:HasExtendedXMP="AB"
GPano:FullPanoWidthPixels="24" tiff:ImageWidth="24"><c:Directory><li/></c:Directory>
<GCamera:MotionPhoto>1</GCamera:MotionPhoto><dc:rights>Mine</dc:rights></x>"""


def converted(source, target):
    with images.opened(source) as stack, target.open("w+b") as file:
        return images.encode(file, images.format_for(target), stack)


@pytest.mark.parametrize("kind", ["u1", "u2", "f4", "f8"])
def test_a_tiff_needs_no_more_than_old_imagej_does(tmp_path, kind):
    write_pages(path := tmp_path / "a.tif", [Page.of(GREY.astype(kind))])
    with tifffile.TiffFile(path) as tiff:
        (start,), (length,) = tiff.pages[0].dataoffsets, tiff.pages[0].databytecounts
    strip = path.read_bytes()[start : start + length]
    seen = np.frombuffer(strip if kind == "f8" else zlib.decompress(strip), kind)
    np.testing.assert_array_equal(seen, GREY.ravel())


def test_a_hyperstack_becomes_an_ome_tiff_with_its_axes_and_scale(tmp_path):
    stack = np.random.default_rng(0).integers(0, 999, (2, 3, 2, 6, 8), "u2")
    metadata = {"axes": "TZCYX", "unit": "um", "spacing": 0.3}
    tifffile.imwrite(tmp_path / "a.tif", stack, imagej=True, resolution=(10, 10), metadata=metadata)
    converted(tmp_path / "a.tif", tmp_path / "b.OME.tiff")
    with tifffile.TiffFile(tmp_path / "b.OME.tiff") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes, tiff.is_imagej) == ("ome", "TZCYX", False)
        np.testing.assert_array_equal(tiff.asarray(), stack)
        pixels = ElementTree.fromstring(tiff.ome_metadata).find(f"{OME}Image/{OME}Pixels")
    assert [pixels.get(f"PhysicalSize{axis}") for axis in "ZYX"] == ["0.3", "0.1", "0.1"]


def test_unlike_pages_become_ome_images_and_keep_a_caption(tmp_path):
    pages = [Page.of(RGB, texts={"Description": "<µ>\a"}), Page.of(GREY[:9].astype("f2"))]
    write_pages(tmp_path / "a.ome.tif", pages)
    with tifffile.TiffFile(tmp_path / "a.ome.tif") as tiff:
        assert ElementTree.fromstring(tiff.ome_metadata).findtext(f".//{OME}Description") == "<µ>"
        for series, expected in zip(tiff.series, (RGB, GREY[:9]), strict=True):
            np.testing.assert_array_equal(series.asarray(), expected)


def test_an_unchanged_tiff_is_not_copied_to_an_ome_name(cli, tmp_path):
    tifffile.imwrite("a.tif", np.full((64, 64), 9, "u1"))
    assert cli("restore", "a.tif", "-o", "b.ome.tif").status == 0
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert tiff.series[0].kind == "ome"


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_xmp_says_only_what_is_still_true(tmp_path, suffix):
    Image.fromarray(RGB).save(tmp_path / "a.jpg", xmp=XMP)
    (page,) = read_pages(tmp_path / "a.jpg")
    whole = {"BurstID": "7", "FullPanoWidthPixels": "24", "ImageWidth": "24"}
    cropped = {"ImageWidth": "9"}
    for each, expected in ((page, whole), (page.cropped(1, 1, 9, 9), cropped)):
        losses = write_pages(tmp_path / f"b.{suffix}", [each])
        with Image.open(tmp_path / f"b.{suffix}") as picture:
            root = ElementTree.fromstring(picture.info["xmp"])
        assert {name.split("}")[1]: value for name, value in root.items()} == expected
        assert [child.text for child in root] == ["Mine"]
        assert len(losses) == (each is not page)


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
def test_an_orientation_that_only_the_xmp_states_is_applied(tmp_path, suffix):
    (exif := Image.Exif())[271], xmp = "Pinhole", b'<x tiff:Orientation="6"/>'
    extras = {"exif": exif, "xmp": xmp} if suffix == "jpg" else {"tiffinfo": {700: xmp}}
    Image.fromarray(RGB).save(tmp_path / f"a.{suffix}", **extras)
    assert read_pages(tmp_path / f"a.{suffix}")[0].size == (18, 24)


def test_premultiplied_heic_keeps_its_colour(tmp_path):
    samples = np.full((16, 16, 4), (100, 50, 25, 128), "u1")
    pillow_heif.from_bytes("RGBa", (16, 16), samples.tobytes()).save(
        tmp_path / "a.heic", quality=-1
    )
    converted(tmp_path / "a.heic", tmp_path / "b.png")
    with Image.open(tmp_path / "b.png") as picture:
        np.testing.assert_allclose(picture.getpixel((8, 8)), (199, 100, 50, 128), atol=4)


def test_a_mask_page_stays_one(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(RGB, metadata=None, extratags=[(42113, "s", 0, "1.#QNAN")])
        tiff.write(GREY > 99, subfiletype=4, photometric="mask", metadata=None)
        tiff.write(RGB[::2, ::2], subfiletype=1, metadata=None)
    assert converted(tmp_path / "a.tif", tmp_path / "b.tif") == ["dropped the reduced copies"]
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        picture, mask = tiff.pages
        assert mask.is_mask
        np.testing.assert_array_equal(picture.asarray(), RGB)
        np.testing.assert_array_equal(mask.asarray(), GREY > 99)


def test_a_tiff_whose_first_page_is_its_thumbnail_gives_its_picture(tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as tiff:
        tiff.write(RGB[::2, ::2], subfiletype=1, subifds=1, metadata=None)
        tiff.write(RGB, metadata=None)
    np.testing.assert_array_equal(read_pages(tmp_path / "a.tif")[0].pixels, RGB)


def test_a_png_with_long_or_damaged_texts_and_video_range_is_read(tmp_path):
    info = PngImagePlugin.PngInfo()
    info.add_text("Long", "a" * 2**21, zip=True)
    info.add_text("Other", "sound")
    info.add(b"cICP", bytes((1, 1, 0, 0)))
    Image.fromarray(np.array([[16, 89, 235]], "u1")).save(file := io.BytesIO(), "PNG", pnginfo=info)
    (tmp_path / "a.png").write_bytes(file.getvalue().replace(b"sound", b"wound"))
    (page,) = read_pages(tmp_path / "a.png")
    assert (page.pixels.ravel().tolist(), page.texts) == ([0, 85, 255], {"Long": "a" * 2**21})
    assert "damaged" in write_pages(tmp_path / "b.png", [page])[0]


def test_what_a_format_would_garble_is_dropped_with_a_warning(tmp_path):
    page = Page.of(GREY, dpi=(254_000.0, 254_000.0), icc_profile=srgb_profile(is_grey=True))
    assert "too fine" in write_pages(tmp_path / "a.jpg", [page])[0]


@pytest.mark.parametrize(("place", "is_told"), [(None, False), (70, True), (-2800, True)])
def test_a_fits_checksum_is_verified_and_its_hdus_are_counted(cli, tmp_path, place, is_told):
    units = [fits.PrimaryHDU(GREY), fits.ImageHDU(GREY), fits.BinTableHDU(), fits.ImageHDU(GREY)]
    fits.HDUList(units).writeto("a.fits", checksum=True)
    data = bytearray((tmp_path / "a.fits").read_bytes())
    data[place or 0] ^= bool(place)
    (tmp_path / "a.fits").write_bytes(data + b"\r\n")
    ran = cli("restore", "a.fits", "--kernel", "box:size=3", "--prior", "tv")
    assert (ran.status, "checksum" in ran.err, "HDU 0 of 4" in ran.out) == (0, is_told, True)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
@pytest.mark.parametrize("checksum", [True, "datasum"])
@pytest.mark.parametrize("is_damaged", [False, True])
def test_checksums_are_of_the_stored_bytes(tmp_path, kind, checksum, is_damaged):
    units = [fits.PrimaryHDU(GREY.astype("u2")), kind(GREY.astype("u2"))]
    fits.HDUList(units).writeto(path := tmp_path / "a.fits", checksum=checksum)
    data = bytearray(path.read_bytes())
    data[-2880] ^= is_damaged
    path.write_bytes(data)
    warnings = read_pages(path)[0].hints["warnings"]
    assert ["checksum in HDU 1:" in each for each in warnings] == [True] * is_damaged


@pytest.mark.parametrize("axes", ["TZC", "TCZ", "CZ", "CTZ"])
def test_new_ome_xml_puts_each_plane_in_its_place(tmp_path, axes):
    planes = np.random.default_rng(0).integers(0, 255, (*(2, 3, 4)[: len(axes)], 8, 9), "u1")
    source, target = tmp_path / "a.tif", tmp_path / "b.ome.tif"
    tifffile.imwrite(source, planes, photometric="minisblack", metadata={"axes": axes + "YX"})
    caption = "{a} < 5 µm & {0}"
    with opened(source) as stack, target.open("w+b") as file:
        captioned = stack.mapped(lambda page: replace(page, texts={"Description": caption}))
        encode(file, format_for(target), captioned)
    with tifffile.TiffFile(target) as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", axes + "YX")
        np.testing.assert_array_equal(tiff.asarray(), planes)
        assert ElementTree.fromstring(tiff.ome_metadata).findtext(".//{*}Description") == caption


@pytest.mark.parametrize(
    "cards",
    [{"NAXIS1": -64}, {"PCOUNT": -9999}, {"GCOUNT": -1}, {"NAXIS": 10**9}, {"NAXIS1": 10**19}],
)
def test_absurd_counts_in_any_fits_header_are_refused(tmp_path, cards):
    fits.PrimaryHDU(GREY).writeto(path := tmp_path / "a.fits")
    usual = {"BITPIX": 8, "NAXIS": 2, "NAXIS1": 64, "NAXIS2": 64, "PCOUNT": 0, "GCOUNT": 1}
    text = "".join(f"{key:8}= {value:>20}".ljust(80) for key, value in (usual | cards).items())
    header = ("XTENSION= 'IMAGE   '".ljust(80) + text + "END").ljust(2880).encode()
    path.write_bytes(path.read_bytes() + header + bytes(5760))
    with pytest.raises(InputError, match="damaged"):
        read_pages(path)


@pytest.mark.parametrize(
    "description",
    [
        "ImageJ=1.53\nimages=1\nchannels=9999\nslices=99999\n",
        '{"shape": [999999999, 18, 24]}',
        '<OME><Image><Pixels SizeC="999999999"><TiffData/></Pixels></Image></OME>',
        '<OME><Image><Pixels><TiffData PlaneCount="999999999"/></Pixels></Image></OME>',
    ],
)
def test_counts_in_a_description_meet_the_limit(tmp_path, description):
    tifffile.imwrite(tmp_path / "a.tif", GREY, description=description, metadata=None)
    with pytest.raises(InputError, match="above the limit"):
        read_pages(tmp_path / "a.tif")


def test_overlapping_exif_values_do_not_multiply(tmp_path):
    rows = b"".join(struct.pack("<HHII", 1000 + n, 7, 40_000, 8) for n in range(4000))
    block = b"II*\0\x08\0\0\0" + struct.pack("<H", 4000) + rows + bytes(4)
    held = tags_of(block).values()
    assert 0 < sum(len(tag.value) for tag in held) <= 2 * len(block)
