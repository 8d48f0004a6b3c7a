"""Tensors of any shape, treated as vectors. Each function reads one scalar back."""

import math

import torch
from torch import Tensor


def dot(first: Tensor, second: Tensor) -> float:
    """The inner product."""
    return float(torch.dot(first.reshape(-1), second.reshape(-1)))


def squared_norm(vector: Tensor) -> float:
    """The squared Euclidean norm."""
    return dot(vector, vector)


def norm(vector: Tensor) -> float:
    """The Euclidean norm."""
    return math.sqrt(squared_norm(vector))


def distance(first: Tensor, second: Tensor) -> float:
    """The Euclidean distance."""
    return norm(first - second)


def quotient(numerator: float, denominator: float) -> float:
    """A step length, taken as 0 where a vanishing direction leaves it undefined."""
    return numerator / denominator if denominator else 0.0
