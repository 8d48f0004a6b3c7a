"""With meta as the default device, any tensor made without its device breaks a CPU run."""

import functools

import pytest
import torch

import deblur
from deblur import devices
from deblur.devices import choose_device
from deblur.experiments.methods import NAMES
from deblur.operators.fourier import from_odd_spectrum, to_spectrum

GPUS = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")),
    pytest.param(
        "mps", marks=pytest.mark.skipif(not torch.backends.mps.is_available(), reason="no MPS")
    ),
]


def every_method(image):
    comparison = deblur.compare(image, NAMES, kernel="box:size=3", iterations=3)
    return [solution.x for solution in comparison.solutions.values()]


def every_restoration(image):
    methods = [{"prior": "tv"}, {}, {"prior": lambda x, level: x}, {"solver": "cq", "linear": True}]
    image = deblur.Blur("box:size=3", image.shape[1:], "reflect").to(image)(image).clamp_max(0.8)
    image[:, :6], image[:, 50, 50] = 0, 0
    return [deblur.restore(image, "box:size=3", tile=64, **method).image for method in methods]


def every_boundary(image):
    blurs = [deblur.Blur("box:size=2", image.shape[1:], b) for b in ("valid", "reflect", "zero")]
    blurs = [blur.to(image.device) for blur in blurs]
    return [deblur.L1Ball(5).project(blur.adjoint(blur(image))) for blur in blurs]


def estimation(image):
    return [
        deblur.estimate_kernel(deblur.Blur("disk:radius=2", image.shape[1:]).to(image)(image), 9)
    ]


WORK = [every_method, every_restoration, every_boundary, estimation]


@pytest.mark.parametrize("work", WORK)
def test_no_tensor_is_made_on_the_default_device(work, face):
    expected = work(face)
    with torch.device("meta"):
        torch.testing.assert_close(work(face), expected)


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("work", WORK)
def test_a_gpu_agrees_with_the_cpu(work, device, face):
    for result, expected in zip(work(face.to(device)), work(face), strict=True):
        assert result.device.type == device
        torch.testing.assert_close(result.cpu(), expected, atol=0.02, rtol=0)


@pytest.mark.parametrize(("cuda", "mps", "chosen"), [(1, 1, "cuda"), (0, 1, "mps"), (0, 0, "cpu")])
def test_auto_prefers_cuda_then_mps(monkeypatch, cuda, mps, chosen):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: cuda)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: mps)
    monkeypatch.setattr(devices, "fault_of", lambda device: "")
    assert choose_device("auto").type == chosen
    with pytest.raises(deblur.InputError, match="not available"):
        choose_device("cuda:1")


@pytest.mark.parametrize(
    ("kind", "lacking", "error"),
    [
        ("cuda", "arange", RuntimeError("no kernel image is available\nCompile with more")),
        ("mps", "fft_rfftn", NotImplementedError("The operator is not implemented. If you want")),
        ("mps", None, None),
    ],
)
def test_a_device_is_probed(cli, photo, monkeypatch, kind, lacking, error):
    class Lacking(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            if function.__name__ == lacking:
                raise error
            return function(*args, **(kwargs or {}))

    def probe(device, real=devices._probe):
        with Lacking():
            real(torch.device("cpu"))

    monkeypatch.setattr(devices, "_counts", lambda: {"cuda": 0, "mps": 0, "cpu": 1} | {kind: 1})
    monkeypatch.setattr(devices, "_probe", probe)
    monkeypatch.setattr(devices, "fault_of", functools.cache(devices.fault_of.__wrapped__))
    if error is None:
        assert (choose_device().type, devices.fallback_warnings("auto")) == (kind, [])
        return
    command = "restore", photo, "--kernel", "box:size=3", "--prior", "tv"
    assert cli(*command, "--device", kind).refused(str(error)[:20], "use cpu")
    ran = cli(*command)
    assert (ran.status, ran.err.count("cannot be used"), "on cpu" in ran.err) == (0, 1, True)


@pytest.mark.parametrize("work", [every_restoration, estimation])
def test_a_callers_autocast_changes_nothing(work, face):
    expected = work(face[:, :64, :64])
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(work(face[:, :64, :64]), expected)


@pytest.mark.parametrize("shape", [(7,), (6, 9), (3, 4, 5)])
def test_the_odd_inverse_transform_for_mps_is_right(shape):
    image = torch.randn(2, *shape)
    torch.testing.assert_close(from_odd_spectrum(to_spectrum(image, len(shape)), len(shape)), image)
