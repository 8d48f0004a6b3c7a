import threading

import pytest
import torch

from deblur.ground.threads import concurrently, sharing_threads


@pytest.fixture(autouse=True)
def _two_threads():
    former = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(former)


def test_the_library_works_on_its_callers_thread():
    assert concurrently(lambda _: threading.get_ident(), range(3)) == [threading.get_ident()] * 3


@pytest.mark.skipif(not torch.backends.openmp.is_available(), reason="threads cannot be shared")
def test_a_command_starts_all_parts_at_once_and_gets_its_threads_back():
    all_started = threading.Barrier(3, timeout=30)

    def part(number):
        all_started.wait()
        return number, torch.get_num_threads(), torch.is_grad_enabled()

    with sharing_threads():
        assert concurrently(part, range(3)) == [(n, 1, False) for n in range(3)]
        with pytest.raises(ZeroDivisionError):
            concurrently(lambda n: 1 / n, range(3))
    assert torch.get_num_threads() == 2
