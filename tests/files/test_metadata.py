import io
import struct

import numpy as np
import pillow_heif
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, IptcImagePlugin, PngImagePlugin
from PIL.ExifTags import IFD, Base

from deblur.files.images import read_pages, write_pages
from deblur.files.metadata import exif

PICTURE = Image.fromarray(np.random.default_rng(0).integers(0, 255, (18, 24, 3), "u1"))
XMP = b'<x:xmpmeta><rdf:Description tiff:Orientation="%d" dc:rights="Caf\xc3\xa9"/></x:xmpmeta>'
CAPTION = b"\x1c\x02\x78\x00\x05Quays"


def directory(order, *entries, following=0):
    rows = b"".join(struct.pack(order + "HHI4s", *entry) for entry in entries)
    return struct.pack(order + "H", len(entries)) + rows + struct.pack(order + "I", following)


def camera_block(order, orientation, thumbnail=b""):
    """With an Interop directory, and a maker note that must stay at address 200."""

    def at(number, code="I"):
        return struct.pack(order + code, number)

    first = (274, 3, 1, at(orientation, "H")), (IFD.Exif, 4, 1, at(38))
    block = (b"II*\0" if order == "<" else b"MM\0*") + at(8)
    block += directory(order, *first, following=86 * bool(thumbnail))
    block += directory(order, (Base.MakerNote, 7, 8, at(200)), (IFD.Interop, 4, 1, at(68)))
    block += directory(order, (1, 2, 4, b"R03\0"))
    block += directory(order, (513, 4, 1, at(208)), (514, 4, 1, at(len(thumbnail))))
    return block.ljust(200, b"\0") + b"MAKERNOT" + thumbnail


def with_segments(path, *segments, tail=b""):
    PICTURE.save(plain := io.BytesIO(), "JPEG")
    inserted = b"".join(b"\xff" + m + (len(body) + 2).to_bytes(2) + body for m, body in segments)
    path.write_bytes(plain.getvalue()[:20] + inserted + plain.getvalue()[20:] + tail)
    return path


def converted(source, suffix):
    target = source.with_name(f"out.{suffix}")
    return target, " ".join(write_pages(target, read_pages(source)))


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
@pytest.mark.parametrize("order", "<>")
def test_exif_keeps_every_byte_but_the_orientation(tmp_path, order, suffix):
    PICTURE.save(tmp_path / "a.jpg", exif=b"Exif\0\0" + camera_block(order, 6))
    target, _ = converted(tmp_path / "a.jpg", suffix)
    assert camera_block(order, 1) in target.read_bytes()


@pytest.mark.parametrize("order", "<>")
def test_a_tiff_gets_nested_directories_and_its_maker_note_keeps_its_address(tmp_path, order):
    PICTURE.save(tmp_path / "a.jpg", exif=b"Exif\0\0" + camera_block(order, 1))
    target, told = converted(tmp_path / "a.jpg", "tif")
    with Image.open(target) as image:
        assert image.getexif().get_ifd(IFD.Interop) == {1: "R03"}
    again, also_told = converted(target.rename(tmp_path / "b.tif"), "tif")
    for data in ((tmp_path / "b.tif").read_bytes(), again.read_bytes()):
        entry = struct.pack(order + "HHII", Base.MakerNote, 7, 8, 200)
        assert (data[200:208], entry in data, told + also_told) == (b"MAKERNOT", True, "")


def test_the_thumbnail_turns_with_the_picture(tmp_path):
    PICTURE.save(small := io.BytesIO(), "JPEG", quality=95)
    PICTURE.save(tmp_path / "a.jpg", exif=b"Exif\0\0" + camera_block("<", 6, small.getvalue()))
    with Image.open(converted(tmp_path / "a.jpg", "jpg")[0]) as image:
        assert Image.open(io.BytesIO(image.info["exif"][214:])).size == image.size == (18, 24)


@given(st.integers(0, 207), st.binary(min_size=1, max_size=4), st.integers(4, 208))
def test_damaged_exif_is_patched_without_failing(place, junk, length):
    block = bytearray(camera_block("<", 6))
    block[place : place + len(junk)] = junk
    kept = exif.bare(bytes(block[:length]))
    assert len(exif.uprighted(kept)[0] or b"") == len(kept or b"")


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp", "heic", "bmp"])
def test_xmp_iptc_and_comments_are_kept_or_their_loss_is_told(tmp_path, suffix):
    resources = b"Photoshop 3.0\08BIM\x04\x04\0\0" + len(CAPTION).to_bytes(4) + CAPTION
    source = with_segments(
        tmp_path / "a.jpg",
        (b"\xe1", b"http://ns.adobe.com/xap/1.0/\0" + XMP % 6),
        (b"\xed", resources),
        (b"\xfe", "Fjörd".encode()),
    )
    target, told = converted(source, suffix)
    for words, value in (("XMP", XMP % 1), ("IPTC", CAPTION), ("Comment", "Fjörd".encode())):
        is_kept = suffix in ("jpg", "tif") or (suffix != "bmp" and words != "IPTC")
        assert (value in target.read_bytes(), words in told) == (is_kept, not is_kept)
    if suffix in ("jpg", "tif"):
        with Image.open(target) as image:
            assert IptcImagePlugin.getiptcinfo(image)[2, 120] == b"Quays"


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif"])
def test_the_credits_of_a_png_travel(tmp_path, suffix):
    notes = PngImagePlugin.PngInfo()
    for keyword, text in {"Author": "Žofie", "Copyright": "CC0", "Recipe": "none"}.items():
        notes.add_text(keyword, text, zip=True)
    PICTURE.save(tmp_path / "a.png", pnginfo=notes)
    target, told = converted(tmp_path / "a.png", suffix)
    assert all(text.encode() in target.read_bytes() for text in ("Žofie", "CC0"))
    assert ("Recipe" in told) == (suffix != "png")


def test_an_attached_picture_is_not_dropped_in_silence(tmp_path):
    source = with_segments(tmp_path / "a.jpg", (b"\xec", b"Ducky"), tail=b"\xff\xd8second")
    target, told = converted(source, "jpg")
    assert "followed the picture" in told
    assert b"Ducky" in target.read_bytes()


def test_colour_descriptions_are_kept_or_their_loss_is_told(tmp_path):
    source = tmp_path / "a.heic"
    pillow_heif.from_pillow(PICTURE).save(source, color_primaries=12, transfer_characteristics=13)
    png, told = converted(source, "png")
    assert (b"cICP\x0c\x0d\x00\x01" in png.read_bytes(), told) == (True, "")
    again = pillow_heif.open_heif(converted(png, "heic")[0])
    assert again.info["nclx_profile"]["color_primaries"] == 12
    assert "colour description" in converted(source, "npy")[1]
    (notes := PngImagePlugin.PngInfo()).add(b"gAMA", (100_000).to_bytes(4))
    PICTURE.save(tmp_path / "linear.png", pnginfo=notes)
    assert "gAMA" in converted(tmp_path / "linear.png", "tif")[1]
    with Image.open(converted(tmp_path / "linear.png", "png")[0]) as image:
        assert image.info["gamma"] == 1


def test_ten_bits_become_sixteen_in_a_tiff(tmp_path):
    grey = np.full((32, 32, 3), 700 << 6, np.uint16)
    pillow_heif.from_bytes("RGB;16", (32, 32), grey.tobytes()).save(tmp_path / "a.heic", quality=-1)
    values = tifffile.imread(converted(tmp_path / "a.heic", "tif")[0])
    assert values.mean() / 65535 == pytest.approx(700 / 1023, abs=0.003)
