import asyncio
import base64
import io
import os
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from threading import Event

import numpy as np
import pytest
import torch
from PIL import Image

import deblur
from deblur import Blur
from deblur.batch.job import Job
from deblur.files.images import read_pages, write_tensor
from deblur.ground.errors import InputError
from deblur.ground.options import Options
from deblur.tuner.saving.known_files import KnownFiles
from deblur.tuner.saving.saving import Saving
from deblur.tuner.state import diagnoses
from deblur.tuner.state.choices import Choices, command_line
from deblur.tuner.state.interrupt import Interrupted
from deblur.tuner.state.screen import tiles_in
from deblur.tuner.state.session import Session
from deblur.tuner.state.strokes import Stroke, mask_of
from deblur.tuner.work import Lane, in_thread

TRUE = Choices(Options(kernel="motion:length=7,angle=30", prior="tv"))
WHOLE = (0, 0, 104, 96)


def choices(**options):
    return Choices(replace(TRUE.options, **options))


def unwatched(share):
    pass


def pixels_of(tile):
    return np.array(Image.open(io.BytesIO(base64.b64decode(tile.address.partition(",")[2]))))


@pytest.fixture
def session(shaken, tmp_path):
    opened = Session(Path(shutil.copy(shaken, tmp_path / "a.png")), Job())
    yield opened
    opened.source.close()


def test_a_tile_is_the_commands_crop(session, cli):
    ran = cli(
        "restore",
        "a.png",
        "--kernel",
        TRUE.options.kernel,
        "--prior",
        "tv",
        "--crop",
        "8,16,40,30",
        "-o",
        "b.png",
    )
    assert ran.status == 0
    tile = session.final(session.request(TRUE, 0), 0, (8, 16, 40, 30), 1)
    assert np.array_equal(pixels_of(tile), read_pages(Path("b.png"))[0].pixels)


def test_one_diagnosis_serves_tiles_previews_and_saving(session, face, monkeypatch):
    made, diagnose = [], diagnoses.diagnose
    monkeypatch.setattr(diagnoses, "diagnose", lambda *a: made.append(a) or diagnose(*a))
    wrong = choices(kernel="disk:radius=1")
    assert session.quick(session.request(wrong, 0), 0, WHOLE, 1) is None
    session.findings(session.request(wrong, 0), unwatched)
    session.final(
        session.request(choices(kernel="disk:radius=1", strength=2, prior="learned"), 0),
        0,
        WHOLE,
        1,
    )
    Saving(session, wrong, KnownFiles()).run(unwatched)
    preview = session.quick(session.request(TRUE, 0), 0, WHOLE, 1)
    assert len(made) == 1
    assert not preview.is_final
    sharp = face.permute(1, 2, 0).numpy() * 255
    before, after = (np.std(x - sharp) for x in (session.source.page(0).pixels, pixels_of(preview)))
    assert after < 0.75 * before


def test_a_light_is_previewed_before_it_is_diagnosed(tmp_path):
    scene = torch.full((1, 44, 60), 0.05)
    scene[0, 20, 30] = 4
    blurred = Blur("motion:length=7,angle=60", (44, 60), boundary="reflect")(scene)
    write_tensor(tmp_path / "night.png", blurred + 0.003 * torch.randn(scene.shape))
    night = Session(tmp_path / "night.png", Job())
    night.findings(night.request(Choices(), 0), unwatched)
    previews = (
        night.quick(
            night.request(Choices(Options(kernel=kernel, force=True)), 0), 0, (0, 0, 60, 44), 1
        )
        for kernel in ("light:x=30,y=20,size=21", "light:x=300,y=20,size=21", "auto")
    )
    assert pixels_of(next(previews)).max() > 1.25 * 255 * blurred.max()
    assert list(previews) == [None, None]


@pytest.mark.parametrize("size", [5, 7, 9])
def test_a_small_light_is_previewed_and_read_from_a_narrow_image(tmp_path, size):
    scene = torch.full((1, 40, 40), 0.05)
    scene[0, 3, 20] = 1.5
    blurred = Blur("gaussian:sigma=0.6", (40, 40), boundary="reflect")(scene)
    write_tensor(tmp_path / "star.png", blurred + 0.002 * torch.randn(scene.shape))
    star, spec = Session(tmp_path / "star.png", Job()), f"light:x=20,y=3,size={size}"
    star.findings(star.request(choices(kernel="gaussian:sigma=0.6"), 0), unwatched)
    preview = star.quick(star.request(choices(kernel=spec), 0), 0, (0, 0, 40, 40), 1)
    before = star.source.page(0).pixels[..., 0]
    assert pixels_of(preview)[3, 20] > before[3, 20]
    kernel = deblur.restore(before[:7] / 255, spec, prior="tv").kernel
    assert kernel.max() == pytest.approx(float(deblur.load_kernel("gaussian:sigma=0.6").max()), 0.2)


def test_stale_work_is_stopped_on_its_thread():
    began, outcomes = Event(), []

    def endless():
        try:
            while torch.ones(1).sum():
                began.set()
        except Interrupted:
            outcomes.append("stopped")

    async def steer():
        lane = Lane(lambda: in_thread(endless), outcomes.append)
        lane.wake()
        await asyncio.to_thread(began.wait)
        lane.stop()

    asyncio.run(steer())  # It returns once its threads have ended.
    assert outcomes == ["stopped"]


@pytest.mark.skipif(not shutil.which("bash"), reason="no bash")
@pytest.mark.parametrize("name", ["a b", "it's $HOME `x` *", "new\nline's \\", "caf\udce9", "-o"])
def test_a_shell_reads_the_command_back(name):
    line = command_line(Path(name), {"linear": False, "force": True, "voxel_size": (3.0, 1.0, 1.0)})
    script = "deblur() { printf '%s\\0' \"$@\"; }; " + line
    words = os.fsdecode(subprocess.check_output(["bash", "-c", script.encode()])).split("\0")
    name = "./-o" if name == "-o" else name
    assert words == ["restore", name, "--no-linear", "--force", "--voxel-size", "3,1,1", ""]


def test_tiles_cover_the_view_alone_from_its_middle():
    assert tiles_in((600, 100, 500, 300), (2100, 600)) == [(512, 0, 512, 600), (1024, 0, 512, 600)]
    assert tiles_in((2000, 0, 50, 50), (2100, 40)) == [(1536, 0, 564, 40)]


def test_strokes_paint_and_erase_in_turn():
    strokes = [Stroke(((5, 10), (35, 10)), 3), Stroke(((20, 10),), 5, erases=True)]
    assert mask_of(strokes, (40, 20))[10, [0, 10, 20, 30]].tolist() == [True, False, True, False]
    with pytest.raises(InputError, match="painted over"):
        mask_of([Stroke(((5, 5),), 99)], (40, 20))
