"""The linear operator interface and its algebra."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from numbers import Complex
from types import FunctionType
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar, cast, overload

import torch
from torch import Tensor, nn

from deblur.feasibility import vectors
from deblur.feasibility.vectors import MODE, Scalar, noise_like
from deblur.ground.errors import InputError

_ROUGH_ITERATIONS = 15
Parts = TypeVar("Parts")

_POWER_ITERATIONS, _ITERATIONS_TO_A_WAIT = 500, 50


class _Calls(threading.local):
    """This thread's count of operator and adjoint applications, as the papers would count them."""

    total: int | Tensor = 0
    """A tensor if a search on a device has added to it."""
    is_paused = False

    def add(self, count: int | Tensor = 1) -> None:
        self.total = self.total + count

    @contextmanager
    def apart(self) -> Iterator[None]:
        """Count from zero, and then go back to the former total."""
        former, self.total = self.total, 0
        try:
            yield
        finally:
            self.total = former


CALLS = _Calls()


def _counted(method: Callable[..., Any], calls: int) -> Callable[..., Any]:
    """Whatever the method itself applies is a part of it, and does not count again."""

    @wraps(method)
    def counting(self: "LinearOperator", *arguments: Any, **named: Any) -> Any:
        if torch.compiler.is_compiling() or CALLS.is_paused:
            return method(self, *arguments, **named)
        CALLS.total = CALLS.total + calls * self.is_counted
        CALLS.is_paused = True
        try:
            return method(self, *arguments, **named)
        finally:
            CALLS.is_paused = False

    return counting


class LinearOperator(nn.Module, ABC):
    """A linear map A. A subclass defines `forward` and `adjoint`, and `norm` given a formula.

    Operators combine as ``A @ B``, ``A + B``, ``A - B``, ``2 * A`` and ``A.T``.
    """

    is_counted: ClassVar[bool] = True
    _known_norm: tuple[object, Tensor, Scalar] | None = None
    _known_parts: tuple[object, list[Tensor], Any] | None = None
    __array_ufunc__ = None  # Or a NumPy scalar would take ``scalar * A`` for its own.

    def __init_subclass__(cls, **named: Any) -> None:
        super().__init_subclass__(**named)
        for name, calls in (("forward", 1), ("adjoint", 1), ("norm", 0)):
            if isinstance(method := vars(cls).get(name), FunctionType):
                setattr(cls, name, _counted(method, calls))

    if TYPE_CHECKING:

        def __call__(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """Ax."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Aᵀy; of a complex map, the conjugate transpose."""

    def norm(self, like: Tensor | None = None) -> Scalar:
        """‖A‖ by power iteration, on inputs with the shape, dtype and device of `like`.

        It is a float, but a tensor inside a solve that is batched or differentiable.
        """
        if like is None:
            raise InputError("this operator has no formula for its norm; pass an example input")
        with CALLS.apart():
            return self._remembered_norm(like, lambda: power_iteration(self, like))

    def _remembered_norm(
        self, like: Tensor, compute: Callable[[], Scalar], witness: Tensor | None = None
    ) -> Scalar:
        """Computed again only if `witness` has changed: by default, the image of some noise.

        Values are compared, since torch does not record every change of a tensor.
        """
        if MODE.keeps_tensors and torch.is_grad_enabled():
            return compute()
        with torch.no_grad():
            witness = self(noise_like(like, seed=1)) if witness is None else witness
            kind = like.shape, like.dtype, witness.device, MODE.keeps_tensors, MODE.batch
            known = self._known_norm
            if known is None or known[0] != kind or not known[1].equal(witness):
                known = self._known_norm = kind, witness.clone(), compute()
        return known[2]

    def _remembered_parts(self, like: Tensor, compute: Callable[[], Parts]) -> Parts:
        """What applying it takes, computed again only if one of its own tensors has changed."""
        known, kind = self._known_parts, (like.dtype, like.device)
        sources = [*self.buffers(), *self.parameters()]
        if known is None or known[0] != kind or not all(map(torch.equal, known[1], sources)):
            with torch.inference_mode(False), torch.no_grad():
                known = self._known_parts = kind, [each.clone() for each in sources], compute()
        return cast(Parts, known[2])

    @property
    def T(self) -> "LinearOperator":
        """The adjoint, as an operator."""
        return _Adjoint(self)

    @overload
    def __matmul__(self, other: "LinearOperator") -> "LinearOperator": ...

    @overload
    def __matmul__(self, other: Tensor) -> Tensor: ...

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LinearOperator):
            return _Composed(self, other)
        return self(other) if isinstance(other, Tensor) else NotImplemented

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return _Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def __mul__(self, factor: complex | Tensor) -> "LinearOperator":
        is_scalar = (
            factor.numel() == 1 if isinstance(factor, Tensor) else isinstance(factor, Complex)
        )
        return _Scaled(self, factor) if is_scalar else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "LinearOperator":
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return self * -1


def as_norm(values: Tensor) -> Scalar:
    """What `norm` returns, from one value or one for each sample."""
    if not MODE.keeps_tensors:
        return float(values.detach().max())
    return vectors.as_scalar(values if MODE.batch else values.max())


def power_iteration(operator: LinearOperator, like: Tensor, rough: bool = False) -> Scalar:
    """‖A‖. The gradient is that of ‖Av‖ with the leading singular vector v held still.

    A `rough` estimate takes a few steps from a bright image, which a blur weakens least.
    """
    vector = noise_like(like[0] if MODE.batch else like, seed=0).expand_as(like) + rough
    estimate: Scalar = 0.0
    tolerance = max(1e-10, 4 * torch.finfo(like.dtype).eps)
    is_open: bool | Tensor = True
    with torch.no_grad():
        for n in range(1, (_ROUGH_ITERATIONS if rough else _POWER_ITERATIONS) + 1):
            unit = vector * vectors.beside(vectors.quotient(1.0, vectors.norm(vector)), vector)
            vector = operator.adjoint(operator(unit))
            former, estimate = estimate, vectors.where(is_open, vectors.norm(vector), estimate)
            is_open = estimate - former > tolerance * estimate
            if (like.is_cpu or n % _ITERATIONS_TO_A_WAIT == 0) and not vectors.anywhere(is_open):
                break
    if not (MODE.keeps_tensors and torch.is_grad_enabled()):
        return vectors.root(estimate)
    tracked = torch.as_tensor(vectors.norm(operator(unit)))
    return vectors.root(estimate) + (tracked - tracked.detach())


class _Adjoint(LinearOperator):
    def __init__(self, operator: LinearOperator) -> None:
        super().__init__()
        self.operator = operator

    def forward(self, x: Tensor) -> Tensor:
        return self.operator.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator(y)

    def norm(self, like: Tensor | None = None) -> Scalar:
        return self.operator.norm(None if like is None else self(like))


class _Composed(LinearOperator):
    def __init__(self, outer: LinearOperator, inner: LinearOperator) -> None:
        super().__init__()
        self.outer, self.inner = outer, inner

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))


class _Sum(LinearOperator):
    def __init__(self, first: LinearOperator, second: LinearOperator) -> None:
        super().__init__()
        self.first, self.second = first, second

    def forward(self, x: Tensor) -> Tensor:
        return _added(self.first(x), self.second(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return _added(self.first.adjoint(y), self.second.adjoint(y))


def _added(first: Tensor, second: Tensor) -> Tensor:
    if first.shape != second.shape:
        raise InputError(
            f"operators that give shapes {tuple(first.shape)} and {tuple(second.shape)} cannot be "
            "added; to use both, give a list of them to SplitFeasibility"
        )
    return first + second


class _Scaled(LinearOperator):
    def __init__(self, operator: LinearOperator, factor: complex | Tensor) -> None:
        super().__init__()
        if not isinstance(factor, Tensor):
            factor = complex(factor) if factor.imag else float(factor.real)
        self.operator, self.factor = operator, factor

    def forward(self, x: Tensor) -> Tensor:
        image = self.operator(x)
        return image * self._factor_for(image)

    def adjoint(self, y: Tensor) -> Tensor:
        factor = self._factor_for(y)
        return self.operator.adjoint(
            y * (factor.conj() if isinstance(factor, Tensor) else factor.conjugate())
        )

    def norm(self, like: Tensor | None = None) -> Scalar:
        factor = self.factor
        size = as_norm(factor.abs()) if isinstance(factor, Tensor) else abs(factor)
        return size * self.operator.norm(like)

    def _factor_for(self, values: Tensor) -> complex | Tensor:
        factor = self.factor
        return in_precision_of(factor.reshape(()), values) if isinstance(factor, Tensor) else factor


def in_precision_of(values: Tensor, like: Tensor) -> Tensor:
    """On the device of `like` and in its precision, but real or complex as they are."""
    dtype = like.dtype.to_complex() if values.is_complex() else like.dtype.to_real()
    return values.to(like.device, dtype)


def part_by_part(real_map: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A real linear map of a complex `x`."""
    return torch.complex(real_map(x.real), real_map(x.imag))
