"""Tensors of any shape as vectors, and the scalars that come of them.

A `Scalar` is a float wherever that is possible, since floats are fastest. It is a tensor if it has
a gradient, if there is one for each sample of a batch, or if reading it would stall a device. The
functions here take either, so that a solver is written once for all of these.

A complex tensor is the real vector of its two parts, so every scalar is real.
"""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from deblur.ground.errors import InputError, require_between

Scalar = float | Tensor


class _Mode(threading.local):
    keeps_tensors = False
    batch: tuple[int, ...] = ()
    """The shape of a scalar for each sample, such as (N, 1, 1, 1); empty if there is no batch."""


MODE = _Mode()


@contextmanager
def scalars(*, as_tensors: bool, batch: Tensor | None = None) -> Iterator[None]:
    """How this thread reduces vectors. With a `batch`, each sample of it is a vector of its own."""
    former = MODE.keeps_tensors, MODE.batch
    MODE.keeps_tensors = as_tensors or batch is not None
    MODE.batch = () if batch is None else (len(batch), *[1] * (batch.ndim - 1))
    try:
        yield
    finally:
        MODE.keeps_tensors, MODE.batch = former


def as_rows(vector: Tensor) -> Tensor:
    """A row for each sample, or one for all of it."""
    return vector.reshape(MODE.batch[0] if MODE.batch else 1, -1)


def as_scalar(values: Tensor) -> Scalar:
    """From one value, or one for each sample."""
    if not (MODE.keeps_tensors or values.ndim or values.requires_grad):
        return float(values)
    if values.numel() > 1:
        if not MODE.batch or values.numel() != MODE.batch[0]:
            raise InputError(
                f"{values.numel()} values were given for one number; give one for each sample and "
                "pass batched=True, or for each iteration give a function of n"
            )
        return values.reshape(MODE.batch)
    is_tracked = values.requires_grad and torch.is_grad_enabled()
    return values.reshape(()) if MODE.keeps_tensors or is_tracked else float(values.detach())


def parameter(value: Scalar, like: Tensor) -> Scalar:
    """A user's number or tensor, for use with the vector `like`."""
    return as_scalar(value.to(like.real)) if isinstance(value, Tensor) else value


def checked(
    name: str, value: Scalar, low: float, high: float = math.inf, *, allow_low: bool = False
) -> None:
    """`require_between`, for all of a tensor's values."""
    for each in value.detach().flatten().tolist() if isinstance(value, Tensor) else [value]:
        require_between(name, each, low, high, allow_low=allow_low)


def dot(first: Tensor, second: Tensor) -> Scalar:
    """The real inner product, Re Σ conj(firstᵢ)·secondᵢ."""
    if first.dtype != second.dtype:
        first, second = _promoted(first, second)
    if MODE.batch:
        product = torch.linalg.vecdot(as_rows(first), as_rows(second))
    else:
        product = torch.vdot(first.reshape(-1), second.reshape(-1))
    return as_scalar(product.real if product.is_complex() else product)


def squared_norm(vector: Tensor) -> Scalar:
    """The squared Euclidean norm."""
    return dot(vector, vector)


def norm(vector: Tensor) -> Scalar:
    """The Euclidean norm."""
    return root(squared_norm(vector))


def distance(first: Tensor, second: Tensor) -> Scalar:
    """The Euclidean distance."""
    return norm(first - second)


def moved(x: Tensor, length: Scalar, direction: Tensor) -> Tensor:
    """x + length·direction."""
    if isinstance(length, Tensor):
        return torch.addcmul(x, beside(length, direction), direction)
    return torch.add(x, direction, alpha=length)


def between(first: Tensor, second: Tensor, share: Scalar) -> Tensor:
    """first + share·(second − first)."""
    if first.dtype != second.dtype:
        first, second = _promoted(first, second)
    return first.lerp(second, beside(share, second))


def beside(scalar: Scalar, vector: Tensor) -> Any:
    """`scalar`, ready for arithmetic with `vector`."""
    if not isinstance(scalar, Tensor):
        return scalar
    return (scalar.reshape(-1, *[1] * (vector.ndim - 1)) if scalar.ndim else scalar).to(vector)


def where(condition: bool | Tensor, chosen: Scalar, otherwise: Scalar) -> Scalar:
    """A choice, for each sample."""
    if not isinstance(condition, Tensor):
        return chosen if condition else otherwise
    if not (isinstance(chosen, Tensor) or isinstance(otherwise, Tensor)):
        is_single = condition.device.type == "mps"  # Or two floats would be rounded to float32.
        chosen = condition.new_full((), chosen, dtype=torch.float32 if is_single else torch.float64)
    return torch.where(condition, chosen, otherwise)


def anywhere(condition: bool | Tensor) -> bool:
    """Whether it holds for any sample."""
    return bool(condition.any()) if isinstance(condition, Tensor) else condition


def positive(value: Scalar) -> Scalar:
    """max(value, 0). It keeps a NaN, which `solve` must see."""
    return value.clamp_min(0) if isinstance(value, Tensor) else max(value, 0.0)


def at_most(value: Scalar, limit: float) -> Scalar:
    """min(value, limit), likewise."""
    return value.clamp_max(limit) if isinstance(value, Tensor) else min(value, limit)


def root(value: Scalar) -> Scalar:
    """The square root, whose gradient at 0 is taken as 0."""
    if not isinstance(value, Tensor):
        return math.sqrt(value)
    return value.where(value != 0, 1).sqrt().where(value != 0, 0)


def quotient(numerator: Scalar, denominator: Scalar) -> Scalar:
    """A step length, taken as 0 where a vanishing direction leaves it undefined."""
    if not isinstance(denominator, Tensor):
        return numerator / denominator if denominator else 0.0
    return (numerator / denominator.where(denominator != 0, 1)).where(denominator != 0, 0)


def noise_like(like: Tensor, seed: int) -> Tensor:
    """Unit white noise that is the same on every device, and leaves torch's own state alone."""
    generator = torch.Generator("cpu").manual_seed(seed)
    dtype = torch.complex64 if like.is_complex() else torch.float32
    return torch.randn(like.shape, generator=generator, dtype=dtype, device="cpu").to(like)


def writes(x: Tensor) -> int:
    """How often `x` has been changed in place; torch keeps no count in inference mode."""
    return 0 if x.is_inference() else x._version


def _promoted(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    dtype = torch.promote_types(first.dtype, second.dtype)
    return first.to(dtype), second.to(dtype)
