import asyncio
import errno
import os
import shlex
import shutil
from pathlib import Path
from threading import Event

import numpy as np
import pytest
import scipy.io
import tifffile
from PIL import Image
from PIL.ExifTags import GPS, IFD, Base

from deblur.files.kernels import stated_voxel
from deblur.ground.errors import InputError
from deblur.tuner import uploads, wording
from deblur.tuner.saving.command import Command
from deblur.tuner.state.interrupt import Interrupted, Interruptible
from deblur.tuner.state.settings import Mode
from deblur.tuner.state.strokes import Stroke

PAINT, OTHER_PAINT = (Stroke(((9, 9),), 5),), (Stroke(((30, 9),), 5),)
KERNEL = "1,2,1\n2,4,2\n1,2,1\n"


@pytest.fixture
def start(start, photo):
    """With a smaller ``a.png``."""
    photo.replace("a.png")
    return start


def steer(state, output="", overwrite=False, **settings):
    workspace = state.workspace
    workspace.change(workspace.settings.with_option("prior", "tv").edited(**settings))
    workspace.save_as(output, overwrite)
    return workspace


def save(state, *destination, **settings):
    workspace = steer(state, *destination, **settings)
    workspace.saver.saved = workspace.saving().run(lambda share: None)
    return workspace.saver.saved


def command(state):
    workspace = state.workspace
    return Command.of(workspace.saving(), workspace.saver.saved, state.scratch)


def drop(state, path, kind="replace"):
    copy = shutil.copy2(path, state.scratch.free_path(Path(path).name))
    asyncio.run(uploads.take(state, Path(copy), kind))


def elsewhere(name):
    os.makedirs("elsewhere", exist_ok=True)
    return Path("elsewhere", name)


def test_a_named_kernel_is_kept_when_it_is_no_longer_in_use(start):
    (kernel := Path("a-restored-kernel.csv")).write_text(KERNEL)
    state = start(kernel=str(kernel))
    saved = save(state, "", True, mode=Mode.DEFOCUS)
    assert kernel.read_text() == KERNEL
    assert saved.sidecars == {"kernel": Path("a-restored-kernel-2.csv")}
    assert "not of this result" not in str(saved.warnings)


def test_a_loaded_kernel_and_an_earlier_image_are_kept(start):
    state = start()
    kernel = save(state, "b.png").sidecars["kernel"]
    content = kernel.read_bytes()
    drop(state, kernel, "kernel")
    save(state, "b.png", True, mode=Mode.DEFOCUS)
    assert kernel.read_bytes() == content
    drop(state, "b.png")
    for name in ("a.png", "b.png"):
        with pytest.raises(InputError, match="never overwritten"):
            save(state, name, True)


def test_the_original_of_a_dropped_file_is_kept_under_any_name(start):
    state = start()
    Image.open("a.png").rotate(180).save(original := elsewhere("b.png"))
    drop(state, original)
    with pytest.raises(InputError, match="never overwritten"):
        save(state, str(original), True)
    original.rename("renamed.png")
    with pytest.raises(InputError, match=r"came as b\.png"):
        save(state, "renamed.png", True)
    with pytest.raises(InputError, match="never overwritten"):
        command(state)


@pytest.mark.parametrize("output", ["", "other.png", "folder"])
def test_an_unchanged_result_is_not_taken_for_the_dropped_file(start, output):
    state = start(kernel="auto")
    shutil.copy("a.png", original := elsewhere("b.png"))
    os.utime(original, (1e9, 1e9))
    drop(state, original)
    target = save(state, output).target
    assert target.read_bytes() == original.read_bytes()
    if target.name != original.name:
        drop(state := start(kernel="auto"), original)
    save(state, output, True, mode=Mode.DEFOCUS)
    assert target.read_bytes() != original.read_bytes()


def test_inputs_that_have_changed_are_refused(start):
    Path("psf.csv").write_text(KERNEL)
    state = start(kernel="psf.csv")
    Path("psf.csv").write_text("1,1\n1,1\n")
    with pytest.raises(InputError, match=r"psf\.csv has changed"):
        save(state)
    Path("a.png").write_bytes(b"something else")
    with pytest.raises(InputError, match=r"a\.png has changed"):
        save(state, mode=Mode.DEFOCUS)
    assert sorted(os.listdir()) == ["a.png", "psf.csv"]


def test_the_command_runs_before_and_after_a_save_from_any_folder(start, cli, monkeypatch):
    state, home = start(), Path.cwd()
    shutil.copy("a.png", elsewhere("b.png"))
    elsewhere("psf.csv").write_text(KERNEL)
    drop(state, elsewhere("b.png"))
    drop(state, elsewhere("psf.csv"), "kernel")

    def result_of(shown):
        with monkeypatch.context() as patch:
            patch.chdir("elsewhere")
            assert cli(*shlex.split(shown.line)[1:]).status == 0
        return Path("b-restored.png").read_bytes()

    steer(state, strokes=PAINT)
    assert "Save, to keep its kernel and mask" in command(state).remarks[-1]
    early = result_of(command(state))
    assert "b-restored.png exists" in command(state).remarks[0]
    os.remove("b-restored.png")
    assert save(state).target.read_bytes() == early == result_of(shown := command(state))
    assert str(home / "b-restored-mask.png") in shown.line
    assert "temporary copy of b.png" in shown.remarks[-1]
    steer(state, strokes=OTHER_PAINT)
    assert "--overwrite" not in command(state).line
    steer(state, "", True)
    assert early != result_of(command(state)) == save(state, "", True).target.read_bytes()


def test_the_command_names_a_dropped_file_of_the_working_folder_and_a_chosen_plane(start):
    np.save("psf.npy", np.ones((2, 3, 5)))
    drop(state := start(kernel="psf.npy:2"), "a.png")
    words = shlex.split(command(state).line)
    assert words[2:5] == [os.path.abspath("a.png"), "--kernel", os.path.abspath("psf.npy:2")]


@pytest.mark.parametrize(("option", "value"), [("noise", "poisson"), ("dtype", "float32")])
def test_floats_get_the_commands_own_default_name(start, cli, option, value):
    workspace = steer(state := start())
    workspace.change(workspace.settings.with_option(option, value))
    target = save(state).target
    saved = target.read_bytes()
    target.unlink()
    flags = "--kernel", workspace.settings.formula, "--prior", "tv", f"--{option}", value
    assert cli("restore", "a.png", *flags).status == 0
    assert (target.name, target.read_bytes()) == ("a-restored.tif", saved)


def test_a_kernel_file_never_blocks_a_save_and_stays_with_its_image(start):
    state = start()
    first = save(state, "b.png").sidecars
    content = first["kernel"].read_bytes()
    assert save(state, "b.tif").sidecars == first
    assert save(state, "b.bmp", mode=Mode.DEFOCUS).sidecars["kernel"].name == "b-kernel-2.csv"
    assert save(state, "b.tif", True).sidecars["kernel"].name == "b-kernel-2.csv"
    assert first["kernel"].read_bytes() == content
    Path("c-kernel.csv").write_text("mine")
    assert "c-kernel.csv is not of this result" in save(state, "c.png").warnings[-1]
    assert Path("c-kernel.csv").read_text() == "mine"


def test_cleared_paint_takes_its_mask_away_unless_another_image_has_it(start):
    state = start()
    mask = save(state, "b.png", strokes=PAINT).sidecars["mask"]
    save(state, "b.tif")
    save(state, "b.png", True, strokes=())
    assert mask.exists()
    save(state, "b.tif", True)
    assert not mask.exists()
    save(state, "b.png", True, strokes=PAINT)
    mask.write_bytes(b"edited by hand")
    assert "b-mask.png is not of" in save(state, "b.png", True, strokes=()).warnings[-1]
    assert mask.exists()


def test_cancelling_leaves_no_file_and_no_new_folder(start):
    os.mkdir("old")
    stop, saving = Event(), steer(start(), "old/new/newer/b.png", strokes=PAINT).saving()
    with pytest.raises(Interrupted), Interruptible(stop):
        saving.run(lambda share: stop.set())
    assert (sorted(os.listdir()), os.listdir("old")) == (["a.png", "old"], [])


def test_a_tilde_is_the_home_folder(start, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(home := tmp_path / "home"))
    state = start()
    for output, target in {
        "~": home / "a.png",
        "~/b.png": home / "b.png",
        "~b.png": "~b.png",
    }.items():
        assert steer(state, output).saving().target == Path(target)
    for output, cause in {"~nobody-at-all/b.png": "no home folder", "a\0.png": "null"}.items():
        with pytest.raises(InputError, match=cause):
            save(state, output)


def test_settings_changed_during_a_save_are_not_called_saved(start):
    workspace = steer(start())

    async def meanwhile():
        workspace.edit(strength_stops=1)

    asyncio.run(workspace.saver.save(workspace.saving(), meanwhile))
    assert workspace.saver.saved.target.exists()
    assert (workspace.is_saved, workspace.has_unsaved_work) == (False, True)
    workspace.undo()
    assert (workspace.is_saved, workspace.has_unsaved_work) == (True, False)


def test_opening_asks_only_if_work_would_be_lost_or_a_kernel_may_be_meant(start, shaken):
    def answers(path, kind):
        with pytest.raises(uploads.QuestionError) as asked:
            drop(state, path, kind)
        return list(asked.value.answers)

    state = start()
    np.save("psf.npy", np.ones((3, 3)))
    assert answers("psf.npy", "dropped") == ["replace", "kernel"]
    workspace = steer(state, strokes=PAINT)
    assert answers(shaken, "dropped") == answers("psf.npy", "image") == ["replace"]
    assert (state.workspace, workspace.settings.strokes) == (workspace, PAINT)
    workspace.undo()
    drop(state, shaken, "dropped")
    assert state.workspace.session.name.name == shaken.name


def rate(path):
    """As a photo manager does: the same pixels, in another file."""
    (exif := Image.Exif())[Base.Rating] = 5
    Image.open(path).copy().save(path, exif=exif)
    return path.read_bytes()


@pytest.mark.parametrize("is_also_here", [False, True])
def test_a_dropped_files_result_never_takes_its_name(start, is_also_here):
    state = start()
    shutil.copy("a.png", original := elsewhere("a.png" if is_also_here else "b.png"))
    drop(state, original)
    rated = rate(original)
    assert save(state, "elsewhere", True).target == elsewhere(f"{original.stem}-restored.png")
    assert original.read_bytes() == rated


def test_the_original_of_a_dropped_file_is_kept_when_it_has_changed_since(start):
    state = start()
    Image.open("a.png").rotate(180).save(original := elsewhere("b.png"))
    drop(state, original)
    rate(original)
    renamed = shutil.copy(original, "renamed.png")
    Image.open(original).rotate(90).save(original)
    for name in (str(original), renamed):
        with pytest.raises(InputError, match="never overwritten"):
            save(state, name, True)


@pytest.mark.parametrize("refused", ["b.png", "b-kernel.csv", "b-mask.png"])
def test_a_save_that_fails_has_replaced_nothing(start, monkeypatch, refused):
    def replace(source, target, real=os.replace):
        """As for another user's file in a shared folder, or one that Windows has open."""
        if refused in (Path(source).name, Path(target).name):
            raise PermissionError(errno.EPERM, "Operation not permitted")
        real(source, target)

    save(state := start(), "b.png", strokes=PAINT)
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr(os, "replace", replace)
    with pytest.raises(InputError, match=f"cannot write {refused}"):
        save(state, "b.png", True, strokes=OTHER_PAINT, mode=Mode.DEFOCUS)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_location_is_left_out_by_the_save_and_by_its_command(start, cli):
    (exif := Image.Exif())[IFD.GPSInfo] = {GPS.GPSAreaInformation: "Skagen"}
    Image.open("a.png").save("b.jpg", exif=exif)
    target = save(state := start("b.jpg")).target
    assert b"Skagen" in target.read_bytes()
    state.workspace.leave_out_location(True)
    assert (state.workspace.is_saved, "--overwrite" in command(state).line) == (False, False)
    saved = save(state, "", True).target.read_bytes()
    assert cli(*shlex.split(command(state).line)[1:]).status == 0
    assert (b"Skagen" in saved, target.read_bytes()) == (False, saved)


@pytest.mark.parametrize("spoil", [Path.unlink, lambda path: path.write_text("another")])
def test_work_is_unsaved_once_its_file_is_gone(start, spoil):
    target = save(state := start()).target
    assert not state.workspace.has_unsaved_work
    spoil(target)
    assert state.workspace.has_unsaved_work


@pytest.mark.parametrize("folder", ["trip.2024", "my.trip/"])
def test_a_new_folder_may_have_a_dot_in_its_name(start, folder):
    assert save(start(), folder).target == Path(folder, "a.png")


def test_a_read_only_folder_is_refused_in_the_pages_words(start, monkeypatch):
    def denied(path, exist_ok):
        raise PermissionError(errno.EACCES, "Permission denied")

    state = start()
    monkeypatch.setattr(Path, "touch", denied)  # The tests may run as root, whom nothing stops.
    with pytest.raises(InputError) as refusal:
        save(state, "new/b.png")
    assert wording.of_error(refusal.value).endswith("denied; choose another with “Save as”.")
    assert os.listdir() == ["a.png"]


def test_a_dropped_file_becomes_the_kernel_only_when_asked(start):
    state, wide = start(), np.pad(np.ones((3, 3)), 30)
    np.save("wide.npy", wide)
    Path("table.csv").write_text(KERNEL)
    scipy.io.savemat("two.mat", {"box": np.ones((3, 3)), "bar": np.ones((2, 5))})
    for name, answer in (
        ("wide.npy", "kernel"),
        ("table.csv", "kernel"),
        ("two.mat", "kernel:bar"),
    ):
        with pytest.raises(uploads.QuestionError) as question:
            drop(state, name, "dropped")
        assert answer in question.value.answers
        assert state.workspace.settings.loaded_kernel is None
    drop(state, "two.mat", "kernel:bar")
    assert np.loadtxt(state.workspace.settings.loaded_kernel, delimiter=",").shape == (2, 5)


def test_a_stacks_psf_is_saved_with_its_spacing(start):
    counts = np.random.default_rng(0).poisson(50, (5, 24, 24)).astype("u2")
    metadata = {"axes": "ZYX", "PhysicalSizeZ": 0.7, "PhysicalSizeY": 0.25, "PhysicalSizeX": 0.25}
    tifffile.imwrite("a.ome.tif", counts, metadata=metadata)
    saved = save(start("a.ome.tif", "widefield:na=1.4,wavelength=520,index=1.515"))
    assert stated_voxel(saved.sidecars["kernel"]) == pytest.approx((700, 250))
