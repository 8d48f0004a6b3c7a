import hashlib
import json
import re
import shutil
import signal

import numpy as np
import pytest
import torch
from PIL import Image

KERNEL = ("--kernel", "box:size=3")
DIAGNOSED = (*KERNEL, "--prior", "tv", "--boundary", "circular")
QUICK = (*DIAGNOSED, "--noise", 0.01, "--effort", "quick")


def test_one_bad_file_is_reported_and_the_rest_go_on(cli, album, tmp_path, contents):
    expected = contents(album).keys()
    (album / "bad.png").write_text("broken")
    ran = cli("restore", album, "-o", "out", *QUICK)
    assert ran.status == 1
    assert "bad.png" in ran.err
    assert contents(tmp_path / "out").keys() == expected


def test_inputs_that_share_a_name_stay_apart(cli, album, tmp_path, contents):
    shutil.copy(album / "trip/d.png", album / "A.png")
    sources = album / "a.png", album / "A.png", album / "trip/a.png"
    assert cli("restore", *sources, "-o", "out", *QUICK).status == 0
    results = contents(tmp_path / "out")
    assert (
        len({name.lower() for name in results})
        == len({each.tobytes() for each in results.values()})
        == 3
    )


@pytest.mark.parametrize("output", [(), ("-o", "album"), ("-o", "album/out")])
def test_results_are_not_restored_again(cli, album, output, contents):
    assert "6 restored" in cli("restore", album, *output, *QUICK).out
    assert "0 restored" in cli("restore", album, *output, *QUICK).out
    assert len(contents(album)) == 12


KILLED_WHILE_WRITING = """
import os, signal, sys
from deblur.cli.app import main
calls = []
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL) if len(calls) == 2 else calls.append(1)
main(sys.argv[1:])
"""


def test_the_same_command_finishes_after_a_kill(cli, python, album, tmp_path, contents):
    command, out = ("restore", album, "-o", tmp_path / "out", *QUICK), tmp_path / "out"
    assert python("-c", KILLED_WHILE_WRITING, *command).status == -signal.SIGKILL
    finished = {path: path.stat().st_mtime_ns for path in out.glob("[!.]*.*")}
    assert (len(finished), len(list(out.glob(".*.part")))) == (2, 1)
    assert "4 restored" in cli(*command).out
    assert contents(out).keys() == contents(album).keys()
    assert not list(out.rglob("*.part"))
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())


def test_a_glob_that_now_matches_the_results_resumes(cli, album):
    for expected in ("3 restored", "0 restored"):
        assert expected in cli("restore", *album.glob("trip/*.png"), *QUICK).out


def test_every_file_is_restored_or_accounted_for(cli, album):
    shutil.copy(album / "a.png", album / ".hidden.png")
    shutil.copy(album / "a.png", album / f"{'x' * 248}.png")
    (album / "loop.png").symlink_to("loop.png")
    (album / "again").symlink_to("trip")
    ran = cli("restore", album, *QUICK)
    assert "6 restored, 2 failed, 3 passed over" in ran.out
    assert all(name in ran.out for name in (".hidden.png", "notes.txt", "again"))
    assert all(words in ran.err for words in ("loop.png", "shorter name"))


def test_masks_and_kernels_in_a_folder_are_not_restored(cli, album):
    trip = album / "trip"
    for name in ("mask.png", "a-restored-mask.png", "a-restored-kernel.tif"):
        Image.open(trip / "a.png").point(lambda _: 255).save(trip / name)
    ran = cli("restore", trip, *QUICK, "--mask", trip / "mask.png")
    assert "3 restored, 0 failed, 3 passed over" in ran.out
    assert "mask.png: it is the mask" in ran.out


def test_an_output_without_its_flag_is_pointed_out(cli, photo):
    ran = cli("restore", photo, "sharp.png", *QUICK)
    assert (ran.status, ran.err.count("sharp.png"), "put -o before it" in ran.err) == (1, 1, True)
    assert "-o" not in cli("restore", photo, "sharp.png", "-o", "out", *QUICK).err


def test_the_summary_counts_what_was_only_copied(cli, album):
    assert "0 restored, 3 left unchanged, 0 failed" in cli("restore", album / "trip").out


@pytest.mark.parametrize("inputs", [("photo.png", "photo-restored.png"), (".",)])
def test_an_image_that_only_has_the_name_of_a_result_is_told_of_and_kept(cli, photo, inputs):
    Image.open(photo).rotate(180).save(other := photo.with_stem("photo-restored"))
    before = other.read_bytes()
    ran = cli("restore", *inputs, *QUICK, "--overwrite")
    assert (ran.status, "never overwritten" in ran.err) == (1, True)
    assert "photo-restored.png: it has the name of another input's result" in ran.out
    assert cli("restore", other, *QUICK).status == 0
    assert other.read_bytes() == before


def test_a_result_that_is_named_as_an_input_is_not_replaced(cli, photo):
    assert cli("restore", photo, *QUICK).status == 0
    ran = cli("restore", photo, "photo-restored.png", *KERNEL, "--overwrite")
    assert (ran.status, "never overwritten" in ran.err) == (1, True)


def test_resuming_knows_what_was_done(cli, album):
    command = "restore", album / "trip", "-o", "out", *QUICK
    assert cli(*command).status == 0
    assert "Skipping 3" in cli(*command, "--tile", 200).out
    assert cli(*command, "--strength", 2).err.count("other options") == 3
    shutil.copy(album / "trip/d.png", album / "trip/e.png")
    ran = cli(*command)
    assert ("Skipping 2" in ran.out, "another image" in ran.err, ran.status) == (True, True, 1)


def test_a_folder_with_no_record_resumes_and_loses_nothing(cli, album, tmp_path):
    command, out = ("restore", album / "trip", "-o", "out", *QUICK), tmp_path / "out"
    assert cli(*command).status == 0
    (out / ".deblur-done").unlink()
    (out / "e.png").rename(out / "e-preview.png")
    Image.open(out / "d.png").rotate(180).save(out / "d.png")
    before = {path: path.read_bytes() for path in out.iterdir()}
    ran = cli(*command, "--preview")
    assert ("1 restored, 0 failed" in ran.out, "already done" in ran.out) == (True, False)
    assert all(f"{name} exists, with no record" in ran.err for name in ("a.png", "d.png"))
    assert all(path.read_bytes() == data for path, data in before.items())


def test_the_ledger_digests_what_was_asked_for_and_not_how_it_is_done(cli, album):
    command = "restore", album / "trip", "-o", "out", "--kernel", "k.csv", "--prior", "tv"
    (kernel := album.parent / "k.csv").write_text("1,2\n3,4\n")
    assert cli(*command).status == 0
    content = hashlib.sha256(kernel.read_bytes()).hexdigest()
    asked = f'{{"kernel": ["{content}:"], "prior": "tv"}}'
    entry = json.loads((album.parent / "out/.deblur-done").read_text().splitlines()[0])
    assert (entry["format"], entry["options"]) == (2, hashlib.sha256(asked.encode()).hexdigest())
    assert cli(*command, "--tile", 99, "--strength", 1, "--effort", "normal").status == 0
    assert "other options" in cli(*command, "--effort", "quick").err
    kernel.write_text("1,2\n3,5\n")
    assert "other options" in cli(*command).err


def test_an_original_in_an_output_folder_among_the_inputs_is_not_replaced(cli, album):
    Image.open(album / "a.png").rotate(180).save(other := album / "trip/a.png")
    before = other.read_bytes()
    for _ in range(2):
        ran = cli("restore", album, "-o", album / "trip", *QUICK, "--overwrite")
        assert ("2 restored, 1 failed" in ran.out, "never overwritten" in ran.err) == (True, True)
    assert other.read_bytes() == before


def test_files_restored_side_by_side_are_those_restored_in_turn(cli, album, tmp_path, contents):
    threads, told = torch.get_num_threads(), {}
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            told[count] = cli("restore", album, "-o", count, *DIAGNOSED).out
            assert torch.get_num_threads() == count
    finally:
        torch.set_num_threads(threads)
    assert re.findall(r"(\S+) ->", told[1]) == re.findall(r"(\S+) ->", told[2]) != []
    np.testing.assert_equal(contents(tmp_path / "2"), contents(tmp_path / "1"))


def test_the_summary_tells_sharp_pictures_from_blank_ones(cli, camera, tmp_path):
    (tmp_path / "in").mkdir()
    Image.fromarray(camera.rounded(camera.scene)).save(tmp_path / "in/sharp.png")
    Image.new("L", (64, 64)).save(tmp_path / "in/blank.png")
    ran = cli("restore", "in", "-o", "out")
    assert "0 restored, 1 already sharp, 1 left unchanged" in ran.out.splitlines()[-1]
    assert "--" not in ran.out + ran.err
