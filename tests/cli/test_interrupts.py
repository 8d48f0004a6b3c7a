import os
import signal
from contextlib import suppress

import pytest
import torch


class Finalized:
    def __del__(self):
        signal.raise_signal(signal.SIGINT)


def in_a_finalizer():
    Finalized()


def discarded():
    with suppress(BaseException):
        signal.raise_signal(signal.SIGINT)


def reworded():
    discarded()
    raise ImportError("initialization failed")


def press_in_the_first_transform(monkeypatch, press):
    def transform(*arguments, **named):
        monkeypatch.setattr(torch.fft, "rfftn", real)
        press()
        return real(*arguments, **named)

    real = torch.fft.rfftn
    monkeypatch.setattr(torch.fft, "rfftn", transform)


@pytest.mark.parametrize("press", [in_a_finalizer, discarded, reworded])
@pytest.mark.parametrize("given", ["album/a.png", "album/trip"])
def test_ctrl_c_is_never_lost(cli, album, monkeypatch, press, given):
    press_in_the_first_transform(monkeypatch, press)
    ran = cli("restore", given, "-o", "out", "--kernel", "box:size=3", "--prior", "tv")
    assert (ran.status, len(ran.err.splitlines())) == (130, 1)
    assert not list((album.parent / "out").iterdir())
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_a_comparison_ends_after_a_press_in_a_finalizer(cli, photo, monkeypatch):
    press_in_the_first_transform(monkeypatch, in_a_finalizer)
    ran = cli("compare", photo, "--iterations", 2)
    assert (ran.status, len(ran.err.splitlines())) == (130, 1)


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGHUP])
def test_a_run_that_is_ended_leaves_no_partial_file(cli, photo, monkeypatch, ending):
    def end(descriptor):
        assert callable(signal.getsignal(ending))  # Or the tests would end.
        signal.raise_signal(ending)

    monkeypatch.setattr(os, "fsync", end)
    usual = signal.signal(ending, signal.SIG_DFL)
    ran = cli("restore", photo, "--kernel", "box:size=3", "--prior", "tv")
    assert signal.signal(ending, usual) == signal.SIG_DFL
    assert (ran.status, os.listdir()) == (130, [photo.name])
