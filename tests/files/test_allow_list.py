"""What is cropped away is gone from the file, and so is the location if that is asked for."""

import base64
import io
import struct
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pillow_heif
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, IptcImagePlugin, PngImagePlugin
from PIL.ExifTags import GPS, IFD, Base

from deblur.files.images import read_pages, write_pages
from deblur.files.metadata import exif, iptc, xmp

PIXELS = np.random.default_rng(0).integers(0, 255, (40, 48, 3), "u1")
PICTURE, GREY = Image.fromarray(PIXELS), PIXELS[..., 0]
PICTURE.save(_file := io.BytesIO(), "JPEG")
WHOLE = _file.getvalue()
TEXT = base64.b64encode(WHOLE).decode()
PLACE = "Skagen"
QUICK = ("--kernel", "box:size=3", "--prior", "tv")
CROP = (*QUICK, "--crop", "4,2,20,16")
FORMATS = ["jpg", "png", "tif", "webp", "heic"]
XMP = f"""<x:xmpmeta xmlns:x="adobe:ns:meta/"><!-- {TEXT} -->
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description rdf:about="" xmlns:d="http://purl.org/dc/elements/1.1/" xmlns:new="urn:new"
 xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:exif="http://ns.adobe.com/exif/1.0/"
 xmlns:photoshop="http://ns.adobe.com/photoshop/1.0/" xmp:Rating="4" new:Preview="{TEXT}"
 new:Town="{PLACE}" photoshop:City="{PLACE}"><exif:GPSLatitude>57,43N</exif:GPSLatitude>
<d:rights><rdf:Alt><rdf:li xml:lang="x-default">Café &amp; co</rdf:li></rdf:Alt></d:rights>
<d:source>{TEXT}</d:source><d:title>{base64.encodebytes(WHOLE).decode()}</d:title>
<xmp:Thumbnails>{TEXT}</xmp:Thumbnails>
</rdf:Description></rdf:RDF></x:xmpmeta>""".encode()
RECORDS = b"".join(
    struct.pack(">BBBH", 0x1C, 2, number, len(body)) + body
    for number, body in {90: PLACE.encode(), 120: b"Quays", 202: WHOLE}.items()
)
RESOURCES = b"".join(
    b"8BIM" + struct.pack(">HHI", code, 0, len(body)) + body + bytes(len(body) % 2)
    for code, body in {0x404: RECORDS, 0x422: WHOLE}.items()
)


def camera_block():
    """With the picture in the maker note, an unknown tag, two comments and the padding."""
    block = Image.Exif()
    block.update({Base.Make: "Pinhole", 50341: WHOLE, Base.ImageDescription: TEXT})
    block[IFD.GPSInfo] = {GPS.GPSLatitude: (57.0, 43.0, 0.0), GPS.GPSAreaInformation: PLACE}
    block[IFD.Exif] = {
        Base.FNumber: 2.8,
        Base.MakerNote: PLACE.encode() + WHOLE,
        Base.UserComment: b"ASCII\0\0\0" + WHOLE,
    }
    return block.tobytes() + WHOLE


def photograph(suffix):
    path, stated = Path(f"a.{suffix}"), {"exif": camera_block(), "xmp": XMP}
    if suffix == "jpg":
        others = {0xE2: b"FPXR\0" + WHOLE, 0xE4: WHOLE, 0xED: b"Photoshop 3.0\0" + RESOURCES}
        others |= {0xE0: b"JFXX\0\x10" + WHOLE, 0xFE: TEXT.encode()}
        extra = b"".join(struct.pack(">BBH", 255, n, len(x) + 2) + x for n, x in others.items())
        PICTURE.save(path, extra=extra, **stated)
        path.write_bytes(path.read_bytes() + WHOLE)
    elif suffix == "png":
        (notes := PngImagePlugin.PngInfo()).add(b"prVw", WHOLE)
        notes.add_itxt("XML:com.adobe.xmp", XMP.decode())
        for keyword, text in {"Raw profile type app1": WHOLE.hex(), "exif:GPSArea": PLACE}.items():
            notes.add_text(keyword, text)
        PICTURE.save(path, pnginfo=notes, **stated)
    elif suffix == "tif":
        (tags := Image.Exif()).load(camera_block())
        tags.update({700: XMP, 34377: RESOURCES})
        PICTURE.save(path, exif=tags)
    elif suffix == "heic":
        other = [{"type": "uri ", "content_type": "urn:new", "data": WHOLE}]
        (container := pillow_heif.from_pillow(PICTURE)).info.update(stated, metadata=other)
        container.save(path, thumbnails=[16])
    else:
        PICTURE.save(path, **stated)
    assert has_the_picture(path)
    return path


def has_the_picture(path):
    data = Path(path).read_bytes()
    return any(part[-200:-8] in data for part in (WHOLE, TEXT.encode(), WHOLE.hex().encode()))


def metadata_of(path):
    """As Pillow and an XML parser read it."""
    with pillow_heif.open_heif(path).to_pillow() if "heic" in path else Image.open(path) as picture:
        tags, root = picture.getexif(), ElementTree.fromstring(picture.info["xmp"])
        shot = tags[Base.Make], float(tags.get_ifd(IFD.Exif)[Base.FNumber])
        (description,) = root.iterfind(".//{*}Description")
        stated = description.attrib | {each.tag: "".join(each.itertext()) for each in description}
        properties = {name.split("}")[1]: value for name, value in stated.items() if value}
        return shot, tags.get_ifd(IFD.GPSInfo).get(GPS.GPSLatitude), properties


@pytest.mark.parametrize(
    ("source", "suffix"), [*((each, each) for each in FORMATS), *(("jpg", x) for x in FORMATS[1:])]
)
def test_a_crop_keeps_credits_exposure_and_location_and_no_picture(cli, source, suffix):
    ran = cli("restore", photograph(source), *CROP, "-o", result := f"b.{suffix}")
    assert (ran.status, "cropped away" in ran.err, has_the_picture(result)) == (0, True, False)
    kept = {"Rating": "4", "rights": "Café & co", "City": PLACE, "GPSLatitude": "57,43N"}
    assert metadata_of(result) == (("Pinhole", 2.8), (57, 43, 0), kept)
    assert suffix != "heic" or not pillow_heif.open_heif(result).info["thumbnails"]


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("command", ["restore", "merge"])
def test_the_location_can_be_left_out(cli, command, suffix):
    source, result = photograph(suffix), f"b.{suffix}"
    PICTURE.save("other.png")
    others = QUICK if command == "restore" else ("other.png", "--effort", "quick")
    assert cli(command, source, *others, "--no-location", "-o", result).status == 0
    assert PLACE.encode() not in Path(result).read_bytes()
    assert metadata_of(result) == (("Pinhole", 2.8), None, {"Rating": "4", "rights": "Café & co"})


def test_a_sharp_picture_and_an_earlier_result_do_not_keep_the_location(cli):
    source = photograph("jpg")
    Path("in").mkdir()
    source.rename("in/a.jpg")
    command = "restore", "in", "-o", "out"
    assert "1 left unchanged" in cli(*command).out
    assert "other options" in cli(*command, "--no-location").err
    Path("out/.deblur-done").unlink()
    assert "may hold the location" in cli(*command, "--no-location").err
    assert cli(*command, "--no-location", "--overwrite").status == 0
    assert PLACE.encode() not in Path("out/a.jpg").read_bytes()
    with Image.open("out/a.jpg") as picture:
        assert IptcImagePlugin.getiptcinfo(picture) == {(2, 120): b"Quays"}


def test_a_crop_of_plain_metadata_loses_none_and_says_nothing(tmp_path):
    caption, block = "A long caption, in plain words. " * 9, Image.Exif()
    block.update({Base.ImageDescription: caption, Base.XPTitle: caption.encode("utf-16-le")})
    block[IFD.Exif] = {Base.UserComment: b"UNICODE\0" + caption.encode("utf-16-be")}
    PICTURE.save(tmp_path / "a.jpg", exif=block, comment=caption)
    assert (
        write_pages(tmp_path / "b.jpg", [read_pages(tmp_path / "a.jpg")[0].cropped(0, 0, 9, 9)])
        == []
    )
    with Image.open(tmp_path / "a.jpg") as before, Image.open(tmp_path / "b.jpg") as after:
        assert after.getexif().get_ifd(IFD.Exif) == before.getexif().get_ifd(IFD.Exif)
        assert (after.getexif()[Base.XPTitle], after.info["comment"]) == (
            block[Base.XPTitle],
            caption.encode(),
        )


@given(st.integers(0, 300), st.binary(min_size=1, max_size=4), st.integers(8, 60_000))
def test_damaged_metadata_lets_no_picture_through(place, junk, length):
    for module, whole in ((exif, camera_block()[6:]), (xmp, XMP), (iptc, RESOURCES)):
        part = module.safe_part((whole[:place] + junk + whole[place + len(junk) :])[:length], False)
        assert len(part[0] or b"") < 1000


@pytest.mark.parametrize("order", "<>")
def test_imagejs_overlays_go_and_its_colours_and_origin_stay_true(cli, order):
    lut = np.tile(np.arange(256, dtype="u1"), (3, 1))
    stated = {"Overlays": [WHOLE], "ROI": WHOLE, "Info": TEXT, "LUTs": [lut], "Labels": ["one"]}
    tifffile.imwrite("a.tif", GREY, imagej=True, byteorder=order, metadata=stated | {"xorigin": 9})
    assert cli("restore", "a.tif", *CROP, "-o", "b.tif").status == 0
    with tifffile.TiffFile("b.tif") as tiff:
        found = tiff.imagej_metadata
    assert (found.keys() & stated.keys(), found["xorigin"]) == ({"LUTs", "Labels"}, 5)
    np.testing.assert_array_equal(found["LUTs"], lut)


def test_a_description_keeps_no_picture(cli):
    tifffile.imwrite("shaped.tif", GREY, metadata={"preview": TEXT})
    (stated := tifffile.OmeXml()).addimage("u1", GREY.shape, (1, 1, 1, 40, 48, 1), Name="Cell")
    note = f"<StructuredAnnotations><FileAnnotation><BinData>{TEXT}</BinData></FileAnnotation>"
    text = stated.tostring().replace("</OME>", f"{note}</StructuredAnnotations></OME>")
    tifffile.imwrite("a.ome.tif", GREY, description=text, metadata=None, ome=False)
    for name in ("shaped.tif", "a.ome.tif"):
        assert cli("restore", name, *CROP, "-o", f"b-{name}").status == 0
        assert (has_the_picture(name), has_the_picture(f"b-{name}")) == (True, False)
        assert tifffile.imread(f"b-{name}").shape == (16, 20)
    assert 'Name="Cell"' in tifffile.tiffcomment("b-a.ome.tif")


def test_a_fits_file_keeps_no_uncropped_hdu(cli):
    table = fits.BinTableHDU.from_columns([fits.Column("PIXELS", "48B", array=GREY)])
    units = [fits.PrimaryHDU(GREY[::2, ::2]), fits.ImageHDU(GREY, name="SCI"), table]
    units += [fits.CompImageHDU(GREY, name="ORIGINAL")]
    units[0].header["OBJECT"] = "M31"
    fits.HDUList(units).writeto("a.fits")
    assert "0 PRIMARY, 2" in cli("restore", "a.fits", *CROP, "-o", "b.fits").err
    with fits.open("b.fits") as result:
        result.verify("exception")
        assert [unit.shape for unit in result] == [(), (16, 20), (16, 20)]
        assert result[0].header["OBJECT"] == "M31"
        np.testing.assert_array_equal(result["ORIGINAL"].data, GREY[2:18, 4:24])


def test_an_observatory_and_a_map_are_locations(cli):
    site = dict.fromkeys(("SITELAT", "OBSGEO-X", "LONG-OBS", "LATITUDE", "GEOLON"), 57.7)
    sky = dict.fromkeys(("LONPOLE", "GLAT", "CRVAL1"), 3.0)
    units = [fits.PrimaryHDU(None, fits.Header(site)), fits.ImageHDU(GREY, fits.Header(site | sky))]
    fits.HDUList(units).writeto("a.fits")
    tifffile.imwrite("a.tif", GREY, extratags=[(33922, "d", 6, (0, 0, 0, 5e5, 4e6, 0))])
    assert cli("restore", "a.fits", "a.tif", *QUICK, "--no-location", "-o", "out").status == 0
    assert b"57.7" not in Path("out/a.fits").read_bytes()
    assert set(fits.getheader("out/a.fits", 1)) > sky.keys()
    with Image.open("out/a.tif") as picture:
        assert 33922 not in picture.tag_v2
