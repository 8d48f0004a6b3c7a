"""The choice of a device by name, and of its precision."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from itertools import takewhile
from typing import Any

import torch

from deblur.ground.errors import InputError


class _TrueFloat32:
    """Torch's switches for TF32 are the process's, so the last thread to leave puts them back."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._switch_off()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._undo.close()

    def _switch_off(self) -> None:
        cudnn, cuda, cpu = torch.backends.cudnn, torch.backends.cuda, torch.backends.mkldnn
        switches: list[Any] = [cudnn.conv, cudnn.rnn, cuda.matmul, cpu.conv, cpu.matmul]  # type: ignore[attr-defined]
        for each in switches:
            self._undo.callback(setattr, each, "fp32_precision", each.fp32_precision)
        # The older switches must agree with those, or torch refuses to read them; as it does here
        # if the caller has set only the newer ones.
        with suppress(RuntimeError):
            self._undo.callback(setattr, cudnn, "allow_tf32", cudnn.allow_tf32)
            cudnn.allow_tf32 = False
        with suppress(RuntimeError):
            former = torch.get_float32_matmul_precision()
            self._undo.callback(torch.set_float32_matmul_precision, former)
            torch.set_float32_matmul_precision("highest")
        for each in switches:
            each.fp32_precision = "ieee"


TRUE_FLOAT32 = _TrueFloat32()
"""Within it, convolutions and products of float32 keep 24 bits. CUDA's default leaves them 11."""


@contextmanager
def without_autocast() -> Iterator[None]:
    """A caller's autocast would round products of matrices to three digits, and so would TF32."""
    with ExitStack() as stack, TRUE_FLOAT32:
        for kind in filter(torch.is_autocast_enabled, ("cpu", "cuda", "mps")):
            stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def choose_device(name: str = "auto") -> torch.device:
    """The named device if it works; ``"auto"`` tries CUDA, then MPS, then the CPU."""
    counts = _counts()
    present = [torch.device(kind) for kind, count in counts.items() if count]
    if name == "auto":
        return next(device for device in present if not fault_of(device))
    kind, _, index = name.partition(":")
    if kind not in counts or (index and not index.isdecimal()):
        raise InputError(f"unknown device {name!r}; choose from auto, cpu, cuda, cuda:N, mps")
    if int(index or 0) >= counts[kind]:
        others = " or ".join(map(str, present))
        raise InputError(f"device {name!r} is not available here; use {others}")
    device = torch.device(kind, int(index)) if index else torch.device(kind)
    if fault := fault_of(device):
        raise InputError(f"device {name!r} cannot be used ({fault}); use cpu, or another torch")
    return device


def fallback_warnings(name: str) -> list[str]:
    """A line for each device that is present, and that ``"auto"`` passes over."""
    chosen = choose_device(name)
    present = (torch.device(kind) for kind, count in _counts().items() if count and name == "auto")
    return [
        f"{device} cannot be used ({fault_of(device)}); working on {chosen} instead"
        for device in takewhile(chosen.__ne__, present)
    ]


@cache
def fault_of(device: torch.device) -> str:
    """Why it cannot do the work, if so. Torch lists GPUs that it has no kernels for."""
    try:
        if device.type != "cpu":
            torch.fft.rfft(torch.ones(8, device=device).exp()).cpu()
    except Exception as error:  # Each backend has exceptions of its own.
        return (str(error).strip() or type(error).__name__).splitlines()[0].split(". ")[0]
    return ""


def _counts() -> dict[str, int]:
    return {
        "cuda": torch.cuda.device_count() if torch.cuda.is_available() else 0,
        "mps": int(torch.backends.mps.is_available()),
        "cpu": 1,
    }


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether the device has bfloat16 instructions; emulation is slower than float32."""
    if device.type == "cuda":
        return torch.cuda.get_device_capability(device)[0] >= 8
    if hasattr(torch.cpu, "get_capabilities"):
        return device.type == "cpu" and bool(torch.cpu.get_capabilities().get("avx512_bf16"))
    # Older versions of torch have only a private probe.
    return device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()


def fast_precision(device: torch.device, is_allowed: bool = True) -> torch.autocast:
    """Bfloat16, where that is faster."""
    return torch.autocast(device.type, torch.bfloat16, is_allowed and has_fast_bfloat16(device))
