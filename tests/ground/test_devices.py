"""With meta as the default device, any tensor made without its device breaks a CPU run."""

import pytest
import torch

import deblur
from deblur.feasibility.operators.fourier import from_odd_spectrum, to_spectrum
from deblur.ground import devices
from deblur.ground.devices import choose_device
from scripts.benchmarks import gpu
from scripts.benchmarks.agreement import (
    CHECKS,
    Check,
    best_effort,
    complex_and_sparse,
    estimation,
    every_boundary,
    every_method,
    every_restoration,
)

GPUS = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")),
    pytest.param(
        "mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS")
    ),
]


@pytest.mark.parametrize("work", [every_method, every_boundary, complex_and_sparse])
def test_no_tensor_is_made_on_the_default_device(work, face):
    expected = work(face)
    with torch.device("meta"):
        torch.testing.assert_close(work(face), expected)


@pytest.mark.parametrize("work", [every_restoration, estimation])
def test_a_callers_default_device_and_autocast_change_no_restoration(work, face):
    expected = work(face)
    with torch.device("meta"), torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(work(face), expected)


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.work.__name__)
def test_a_gpu_agrees_with_the_cpu(check, device, face):
    assert check.gap(face, torch.device(device)) <= check.tolerance


def test_the_gpu_command_tells_of_each_failure_and_goes_on(tmp_path):
    def restless(image):
        return [image + torch.rand(())]

    ones = torch.ones(4)
    jobs = gpu.Job("idle", torch.clone, 0 * ones, ones), gpu.Job("good", torch.sqrt, 4 * ones, ones)
    checks, table = [Check(restless, 1e-3), Check(every_boundary, 0)], tmp_path / "out/gpu.md"
    assert not gpu.run(torch.device("cpu"), checks, iter(jobs), table)
    heading, *_, idle, good = table.read_text().splitlines()
    assert heading.endswith("Failed: restless; idle.")
    assert ("Failed" in idle, "| 5 | 9.54 dB |" in good) == (True, True)


def test_the_numerical_paths_need_no_codec_and_no_front_end(python):
    absent = ["imagecodecs", "pillow_heif", "tifffile", "h5py"]
    absent += ["matplotlib", "torchvision", "typer", "rich"]
    code = f"""
import sys
sys.modules.update(dict.fromkeys({absent}))
import deblur, torch
from scripts.benchmarks import gpu
print(deblur.restore(torch.rand(16, 16), "box:size=3", prior="tv").image.shape)
"""
    ran = python("-c", code)
    assert ran.out == "torch.Size([16, 16])\n", ran.err


def test_the_best_effort_is_true_float32_and_leaves_the_callers_switches(face):
    cudnn, matmul, seen = torch.backends.cudnn, torch.backends.cuda.matmul, set()

    def switches():
        return cudnn.conv.fp32_precision, cudnn.allow_tf32, matmul.fp32_precision, matmul.allow_tf32

    class Watching(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ in ("conv2d", "conv_transpose2d", "bmm", "matmul"):
                seen.add((args[0].dtype, *switches()))
            return function(*args, **(kwargs or {}))

    torch.set_float32_matmul_precision("high")
    try:
        with Watching():
            best_effort(face[:, :32, :32])
        assert switches() == ("tf32", True, "tf32", True)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert seen - {(torch.float64, "ieee", False, "ieee", False)} == {
        (torch.float32, "ieee", False, "ieee", False)
    }


@pytest.fixture
def machine(monkeypatch):
    """Pretend to have GPUs, which compute on the CPU or raise `error`."""

    def pretend(cuda, mps, error=None):
        def ones(*size, device=None, real=torch.ones, **options):
            if error and torch.device(device or "cpu").type != "cpu":
                raise error
            return real(*size, **options)

        monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
        monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
        monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
        monkeypatch.setattr(torch, "ones", ones)
        devices.fault_of.cache_clear()

    yield pretend
    devices.fault_of.cache_clear()


@pytest.mark.parametrize(("cuda", "mps", "chosen"), [(1, 1, "cuda"), (0, 1, "mps"), (0, 0, "cpu")])
def test_auto_prefers_cuda_then_mps(machine, cuda, mps, chosen):
    machine(cuda, mps)
    assert (choose_device("auto").type, devices.fallback_warnings("auto")) == (chosen, [])
    with pytest.raises(deblur.InputError, match="not available"):
        choose_device("cuda:1")


@pytest.mark.parametrize(
    ("kind", "error"),
    [
        ("cuda", RuntimeError("no kernel image is available\nCompile with more")),
        ("mps", NotImplementedError("The operator is not implemented. If you want")),
    ],
)
def test_a_device_that_cannot_compute_is_passed_over(cli, photo, machine, kind, error):
    machine(kind == "cuda", kind == "mps", error)
    command = "restore", photo, "--kernel", "box:size=3", "--prior", "tv"
    assert cli(*command, "--device", kind).refused(str(error)[:20], "use cpu")
    ran = cli(*command)
    assert (ran.status, ran.err.count("cannot be used"), "on cpu" in ran.err) == (0, 1, True)


@pytest.mark.parametrize("shape", [(7,), (6, 9), (3, 4, 5)])
def test_the_odd_inverse_transform_for_mps_is_right(shape):
    image = torch.randn(2, *shape)
    torch.testing.assert_close(from_odd_spectrum(to_spectrum(image, len(shape)), len(shape)), image)
