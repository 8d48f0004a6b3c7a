import io
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
import pytest
import skimage.data
from PIL import Image
from scipy import ndimage

QUICK = "--effort", "quick"
TIMES = [0, 40, 80, 130, 160, 200, 260]  # Milliseconds, at a rate that varies.


def pan(scene, count=7):
    return [scene[60 + n :, 150 + 2 * n :][:96, :128] for n in range(count)]


SHARP = pan(skimage.data.astronaut())
SHAKEN = [ndimage.uniform_filter1d(x, 7, n % 4 // 2) if n % 2 else x for n, x in enumerate(SHARP)]


def write(
    path, frames, codec="ffv1", samples="bgr0", options=None, has_sound=False, turn=0, is_hdr=True
):
    with av.open(path, "w") as clip:
        clip.metadata["location"] = "+48.8577+002.2950/"
        video = clip.add_stream(codec, 25, options, width=128, height=96, pix_fmt=samples)
        video.time_base = video.codec_context.time_base = Fraction(1, 1000)
        if is_hdr and samples != "bgr0":
            video.codec_context.color_primaries, video.codec_context.color_trc = 9, 18
        if turn:
            video.set_display_rotation(turn)
        sound = clip.add_stream("aac", 8000, layout="mono") if has_sound else None
        for pixels, time in zip(frames, TIMES, strict=False):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(pixels))
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            clip.mux(video.encode(frame))
        clip.mux(video.encode())
        if sound:
            tone = av.AudioFrame.from_ndarray(
                np.sin(np.arange(2048.0, dtype="f4"))[None], "fltp", "mono"
            )
            tone.sample_rate, tone.pts = 8000, 0
            clip.mux([*sound.encode(tone), *sound.encode()])


def read(path):
    with av.open(path) as clip:
        return [frame.to_ndarray(format="rgb24") for frame in clip.decode(video=0)]


def facts(path):
    with av.open(path) as clip:
        sound = [(bytes(x), x.pts) for x in clip.demux(audio=0) if x.size]
    with av.open(path) as clip:
        names = "time", "rotation", "color_primaries", "color_trc"
        frames = [(x.format.name, *(getattr(x, n) for n in names)) for x in clip.decode(video=0)]
        return frames, sound, clip.streams.video[0].codec.name, clip.metadata.get("location")


def psnr(image, truth):
    return -10 * np.log10(np.mean((image / 255 - truth / 255)[8:-8, 8:-8] ** 2) + 1e-10)


@pytest.mark.parametrize("effort", ["quick", "normal"])
def test_shaken_frames_gain_and_sharp_ones_are_not_harmed(cli, effort):
    write("in.mkv", SHAKEN[:5])
    assert cli("restore", "in.mkv", "--effort", effort).status == 0
    results = read("in-restored.mkv")
    assert len(results) == 5
    for result, given, truth in zip(results, SHAKEN, SHARP, strict=False):
        assert psnr(result, truth) > (45 if given is truth else psnr(given, truth) + 4)


@pytest.mark.parametrize(
    ("name", "codec", "samples"),
    [("a.mp4", "libx264", "yuv420p"), ("a.mov", "libx264", "yuv422p10le")],
)
def test_all_but_the_pixels_is_kept(cli, name, codec, samples):
    write(name, SHAKEN, codec, samples, {"crf": "10"}, has_sound=True, turn=90)
    assert cli("restore", name, "-o", f"sharp-{name}", *QUICK).status == 0
    assert facts(f"sharp-{name}") == facts(name)
    assert psnr(read(f"sharp-{name}")[3], SHARP[3]) > psnr(read(name)[3], SHARP[3]) + 3
    assert cli("restore", name, "-o", f"private-{name}", "--no-location", *QUICK).status == 0
    assert facts(name)[-1]
    assert b"48.85" not in Path(f"private-{name}").read_bytes()
    assert not facts(f"private-{name}")[-1]


@pytest.mark.parametrize("name", ["in.mp4", "in.mkv"])
def test_a_lossless_clip_stays_lossless(cli, name):
    write(name, SHAKEN, "libx264", "yuv420p", {"qp": "0"})
    assert cli("restore", name, "-o", "out.mp4", *QUICK).status == 0
    np.testing.assert_array_equal(read("out.mp4")[2], read(name)[2])
    assert (read("out.mp4")[3] != read(name)[3]).any()


def test_a_sharp_clip_is_not_encoded_again(cli):
    write("in.mp4", SHARP, "libx264", "yuv420p")
    assert "0 of 7 frames" in cli("restore", "in.mp4", *QUICK).out
    np.testing.assert_array_equal(read("in-restored.mp4"), read("in.mp4"))


def test_nothing_is_taken_across_a_cut(cli):
    soft = [ndimage.gaussian_filter(SHARP[0], (2, 2, 0))] * 2
    write("in.mkv", soft + pan(skimage.data.coffee(), 3))
    assert cli("restore", "in.mkv", *QUICK).status == 0
    np.testing.assert_array_equal(read("in-restored.mkv")[:2], soft)


def test_an_interrupted_run_goes_on_to_the_same_result(cli, tmp_path, monkeypatch):
    def press():
        if len(list(tmp_path.glob(".*.frames/*"))) == 4:
            raise KeyboardInterrupt

    write("in.mkv", SHAKEN)
    assert cli("restore", "in.mkv", "-o", "whole.mkv", *QUICK).status == 0
    with monkeypatch.context() as patch:
        patch.setattr("deblur.cli.interrupts.raise_if_pressed", press)
        assert cli("restore", "in.mkv", "-o", "out.mkv", *QUICK).status == 130
    assert not Path("out.mkv").exists()
    assert "4 were kept" in cli("restore", "in.mkv", "-o", "out.mkv", *QUICK).out
    np.testing.assert_array_equal(read("out.mkv"), read("whole.mkv"))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.mkv", "out.mkv", "whole.mkv"]


@pytest.mark.parametrize(
    ("name", "details"), [("in.mkv", ()), ("in.avi", ()), ("in.mp4", ("libx264", "yuv420p"))]
)
def test_a_cut_file_is_refused_and_nothing_is_left(cli, tmp_path, name, details):
    write(name, SHAKEN, *details)
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: len(data) // 2])
    assert cli("restore", name, *QUICK).refused("truncated")
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_mistakes_are_named(cli, monkeypatch):
    write("in.mkv", SHAKEN)
    assert cli("restore", "in.mkv", "-o", "out.png").refused("deblur merge")
    assert cli("restore", "in.mkv", "--preview").refused("not for a video")
    assert cli("compare", "in.mkv").refused("it is a video")
    for frames in ("3", "9:12", "4:2"):
        assert cli("merge", "in.mkv", "-o", "a.png", "--frames", frames).refused("--frames")
    monkeypatch.setattr("deblur.files.video.recognition.find_spec", lambda name: None)
    assert cli("restore", "in.mkv").refused("[video]")


def test_a_still_from_a_clip_is_upright_and_of_the_frames_asked_for(cli):
    write("in.mov", SHAKEN, "libx264", "yuv444p", {"qp": "0"}, turn=90)
    ran = cli("merge", "in.mov", "-o", "a.png", "--frames", "1:4", "--reference", "3", *QUICK)
    assert "frames 1:4 of 0:6" in ran.out
    with Image.open("a.png") as still:
        assert psnr(np.array(still), np.rot90(SHARP[3])) > psnr(SHAKEN[3], SHARP[3]) + 4


def test_a_motion_photo_is_a_burst(cli):
    write("in.mp4", SHAKEN, "libx264", "yuv420p", is_hdr=False)
    (exif := Image.Exif())[0x010F] = "Pinhole"
    Image.fromarray(SHAKEN[1]).save(picture := io.BytesIO(), "JPEG", exif=exif)
    Path("in.jpg").write_bytes(picture.getvalue() + Path("in.mp4").read_bytes())
    assert "its best stretch" in cli("merge", "in.jpg", "-o", "a.jpg", *QUICK).out
    with Image.open("a.jpg") as still:
        assert still.getexif()[0x010F] == "Pinhole"
        assert max(psnr(np.array(still), truth) for truth in SHARP) > psnr(SHAKEN[1], SHARP[1]) + 3
