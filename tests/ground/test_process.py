"""The library leaves its caller's process as it found it."""

import logging
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from PIL import Image

import deblur
from deblur.files.quiet import log_captured, warnings_ignored
from deblur.ground.process import HEAP


def state():
    loggers = map(logging.getLogger, ("", "imagecodecs", "tifffile"))
    return (
        list(warnings.filters),
        [(each.level, list(each.filters)) for each in loggers],
        Image.MAX_IMAGE_PIXELS,
        torch.get_rng_state().tolist(),
    )


def test_reading_on_two_threads_changes_nothing(tmp_path):
    paths = [tmp_path / "k.tif", tmp_path / "k.png"]
    for path in paths:
        Image.fromarray(np.full((5, 5), 9, np.uint8)).save(path)
    before = state()
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(deblur.load_kernel, 100 * paths))
    assert state() == before


def test_only_the_reading_thread_is_quiet(caplog):
    def grumble():
        logging.getLogger("imagecodecs").warning("logged")
        warnings.warn("warned", stacklevel=1)

    with warnings_ignored(), log_captured("imagecodecs") as records, ThreadPoolExecutor(1) as pool:
        grumble()
        with pytest.raises(UserWarning, match="warned"):
            pool.submit(grumble).result()
    assert [each.thread == threading.get_ident() for each in records + caplog.records] == [1, 0]


def test_restoring_in_tiles_sets_no_thread_count_and_trims_no_heap(face, monkeypatch):
    touched, before = [], state()
    blurred = deblur.Blur("box:size=3", (96, 1040))(face[:1].repeat(1, 1, 10))
    # Real threads would spend the test spinning, while other tests hold the cores.
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    monkeypatch.setattr(torch, "set_num_threads", touched.append)
    monkeypatch.setattr(HEAP, "trim", lambda: touched.append("trim"))
    deblur.restore(blurred, "box:size=3", prior="tv", effort="quick", tile=260)
    assert (touched, state()) == ([], before)
