import signal
import socket
import sys
import threading
from functools import partial
from itertools import chain

import dask
import numpy as np
import pytest
from distributed import Client, LocalCluster
from distributed.utils import get_mp_context

from deblur import InputError
from deblur.batch import cluster
from deblur.batch.job import Job
from deblur.batch.plan import Task
from deblur.ground.options import Options
from deblur.restoration.subproblem import Subproblem
from tests.burst.test_clips import SHAKEN, read, write

KERNEL = ("--kernel", "box:size=3")
QUICK = (*KERNEL, "--prior", "tv")
LOOPBACK = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
LOOPBACK |= {"threads_per_worker": 1, "memory_limit": 0}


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


@pytest.fixture(scope="module")
def workers():
    """Processes that are forked from one server, so that torch is imported only once."""
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        get_mp_context().set_forkserver_preload(["distributed", "deblur.batch.cluster"])
        with LocalCluster(n_workers=2, **LOOPBACK) as local, Client(local) as client:
            yield client


@pytest.fixture
def impatient(monkeypatch):
    def shorten(**seconds):
        connect = partial(cluster.connect, timeouts=cluster.Timeouts(**seconds))
        monkeypatch.setattr("deblur.cli.restore.connect", connect)

    return shorten


@pytest.fixture
def stalled(monkeypatch, impatient):
    """A cluster in this process, on which any work does something and then never ends."""
    released = threading.Event()
    impatient(scheduler=0.5, poll=0.02)
    with LocalCluster(n_workers=1, processes=False, protocol="tcp", **LOOPBACK) as local:

        def after(action):
            def work(*arguments):
                action(local)
                released.wait(20)

            monkeypatch.setattr(Subproblem, "solve", work)
            return local.scheduler_address

        yield after
        released.set()


def test_a_cluster_that_loses_a_worker_gives_the_local_results(
    cli, album, tmp_path, workers, contents
):
    workers.run(exec, DIE_IN_THE_FIRST_WRITE, {"marker": tmp_path / "died"})
    ran = cli("restore", "album", "-o", "remote", *QUICK, "--scheduler", workers.scheduler.address)
    assert ran.status == 0, ran.err
    assert (tmp_path / "died").exists()
    assert cli("restore", "album", "-o", "local", *QUICK).status == 0
    remote, here = contents(tmp_path / "remote"), contents(tmp_path / "local")
    assert remote.keys() == here.keys() == contents(album).keys()
    # Thread counts change the order of sums, and so the odd rounding.
    assert all(abs(remote[name].astype(int) - here[name]).mean() < 0.01 for name in here)


def test_one_image_is_spread_over_the_workers(cli, astronaut, tmp_path, workers, monkeypatch):
    np.save(tmp_path / "wide.npy", astronaut[1, :80].numpy())
    command = "restore", "wide.npy", *QUICK, "--tile", 100, "-o"
    assert cli(*command, "local.npy").status == 0
    monkeypatch.setattr(Subproblem, "solve", None)
    assert cli(*command, "remote.npy", "--scheduler", workers.scheduler.address).status == 0
    np.testing.assert_allclose(np.load("remote.npy"), np.load("local.npy"), atol=1e-4)


def test_a_clip_is_shared_out_in_stretches(cli, workers, monkeypatch):
    monkeypatch.setattr("deblur.batch.clip._LEAST_STRETCH", 3)
    write("in.mkv", SHAKEN)
    for name, far in {
        "here.mkv": (),
        "far.mkv": ("--scheduler", workers.scheduler.address),
    }.items():
        assert cli("restore", "in.mkv", "-o", name, "--effort", "quick", *far).status == 0
    np.testing.assert_array_equal(read("far.mkv"), read("here.mkv"))


def test_a_result_that_cannot_be_seen_here_is_no_success(
    cli, album, workers, monkeypatch, impatient
):
    impatient(sharing=0)
    monkeypatch.setattr(cluster, "digest", lambda path: "")
    ran = cli(
        "restore", album / "trip", "-o", "out", *QUICK, "--scheduler", workers.scheduler.address
    )
    assert (ran.status, ran.err.count("share the output folder")) == (1, 3)


def test_losing_the_last_worker_is_an_error_though_it_held_results(workers, tmp_path):
    tasks = [Task(tmp_path / f"missing{n}.png", tmp_path / f"{n}.png") for n in range(2)]
    job = Job().with_options(Options(prior="tv"))
    remote = cluster.Cluster(workers, "here", timeouts=cluster.Timeouts(worker=0.2, poll=0.05))
    reports = remote.run_all(job, tasks)
    assert "no such file" in next(reports).error
    workers.cluster.scale(0)
    workers.sync(workers.cluster._correct_state)
    # What had finished may have arrived, but waiting for anything else must end.
    with pytest.raises(InputError, match="no worker"):
        list(chain(reports, remote.run_all(job, tasks)))


@pytest.mark.parametrize("given", ["album/a.png", "album/trip"])
def test_a_lost_scheduler_is_named_once(cli, album, stalled, monkeypatch, given):
    async def refuse(*arguments, **named):
        raise ConnectionRefusedError

    def cut_off(local):
        monkeypatch.setattr("distributed.client.connect", refuse)
        for stream in list(local.scheduler.client_comms.values()):
            local.loop.add_callback(stream.abort)

    address = stalled(cut_off)
    assert cli("restore", given, *QUICK, "--scheduler", address).refused(address, "was lost")


def test_ctrl_c_ends_a_wait_and_a_small_memory_limit_is_warned_of(cli, album, stalled, monkeypatch):
    def info(*arguments, **named):
        return {"workers": {"one": {"memory_limit": 2**29}, "other": {"memory_limit": 0}}}

    monkeypatch.setattr(Client, "scheduler_info", info)
    address = stalled(lambda local: signal.raise_signal(signal.SIGINT))
    ran = cli("restore", "album/a.png", *QUICK, "--scheduler", address)
    assert (ran.status, "interrupted" in ran.err, "0.50 GiB" in ran.err) == (130, True, True)


def test_an_unreachable_scheduler_is_named(cli, album, impatient):
    impatient(scheduler=0.3)
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        assert cli("restore", album, *KERNEL, "--scheduler", address).refused(
            "cannot reach", address
        )


def test_dask_is_needed_for_the_scheduler_only(cli, album, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert cli("restore", album, "--scheduler", "tcp://127.0.0.1:1").refused("[dask]")
    assert cli("restore", album / "a.png", *QUICK).status == 0
