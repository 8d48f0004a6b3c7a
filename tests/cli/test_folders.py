import shutil
import signal
import socket
import sys

import pytest
from distributed import Client, LocalCluster
from PIL import Image

from deblur.batch import cluster
from deblur.files.images import read_pages

KERNEL = ("--kernel", "box:size=3")


@pytest.fixture
def album(tmp_path, face):
    for index, name in enumerate(
        ["a.png", "b.jpg", "c.tif", "trip/a.png", "trip/d.png", "trip/e.png"]
    ):
        path = tmp_path / "album" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray((face[0, index : 40 + index] * 255).byte().numpy()).save(path)
    (tmp_path / "album/notes.txt").write_text("not an image")
    return tmp_path / "album"


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file() and path.suffix != ".txt"]
    return {path.relative_to(folder).as_posix(): read_pages(path)[0].pixels for path in files}


def test_one_bad_file_is_reported_and_the_rest_go_on(cli, album, tmp_path):
    expected = contents(album).keys()
    (album / "bad.png").write_text("broken")
    ran = cli("restore", album, "-o", "out", *KERNEL)
    assert ran.status == 1
    assert "bad.png" in ran.err
    assert contents(tmp_path / "out").keys() == expected


def test_inputs_that_share_a_name_stay_apart(cli, album, tmp_path):
    shutil.copy(album / "trip/d.png", album / "A.png")
    sources = album / "a.png", album / "A.png", album / "trip/a.png"
    assert cli("restore", *sources, "-o", "out", *KERNEL).status == 0
    results = contents(tmp_path / "out")
    assert (
        len({name.lower() for name in results})
        == len({each.tobytes() for each in results.values()})
        == 3
    )


@pytest.mark.parametrize("output", [(), ("-o", "album"), ("-o", "album/out")])
def test_results_are_not_restored_again(cli, album, output):
    assert "6 restored" in cli("restore", album, *output, *KERNEL, "--prior", "tv").out
    assert "0 restored" in cli("restore", album, *output, *KERNEL, "--prior", "tv").out
    assert len(contents(album)) == 12


KILLED_WHILE_WRITING = """
import os, signal, sys
from deblur.cli.app import main
calls = []
os.fsync = lambda _: os.kill(os.getpid(), signal.SIGKILL) if len(calls) == 2 else calls.append(1)
main(sys.argv[1:])
"""


def test_the_same_command_finishes_after_a_kill(cli, python, album, tmp_path):
    command, out = ("restore", album, "-o", tmp_path / "out", *KERNEL), tmp_path / "out"
    assert python("-c", KILLED_WHILE_WRITING, *command).status == -signal.SIGKILL
    finished = {path: path.stat().st_mtime_ns for path in out.glob("[!.]*.*")}
    assert (len(finished), len(list(out.glob(".*.part")))) == (2, 1)
    assert "4 restored" in cli(*command).out
    assert contents(out).keys() == contents(album).keys()
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in finished.items())


DIE_IN_THE_FIRST_WRITE = """
import os
def fsync(descriptor):
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return
    os._exit(1)
os.fsync = fsync
"""


def test_a_cluster_that_loses_a_worker_gives_the_local_results(cli, album, tmp_path):
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as local:
        with Client(local) as client:
            client.run(exec, DIE_IN_THE_FIRST_WRITE, {"marker": tmp_path / "died"})
        ran = cli(
            "restore",
            "album",
            "-o",
            "remote",
            *KERNEL,
            "--prior",
            "tv",
            "--scheduler",
            local.scheduler_address,
        )
    assert ran.status == 0, ran.err
    assert (tmp_path / "died").exists()
    assert cli("restore", "album", "-o", "local", *KERNEL, "--prior", "tv").status == 0
    remote, here = contents(tmp_path / "remote"), contents(tmp_path / "local")
    assert remote.keys() == here.keys() == contents(album).keys()
    # Thread counts change the order of sums, and so the odd rounding.
    assert all(abs(remote[name].astype(int) - here[name]).mean() < 0.01 for name in here)


def test_an_unreachable_scheduler_is_named(cli, album, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert cli("restore", album, *KERNEL, "--scheduler", address).refused(
            "cannot reach", address
        )


def test_dask_is_needed_for_the_scheduler_only(cli, album, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert cli("restore", album, "--scheduler", "tcp://127.0.0.1:1").refused("[dask]")
    assert cli("restore", album / "a.png", *KERNEL).status == 0


def test_a_glob_that_now_matches_the_results_resumes(cli, album):
    for expected in ("3 restored", "0 restored"):
        assert expected in cli("restore", *album.glob("trip/*.png"), *KERNEL, "--prior", "tv").out
