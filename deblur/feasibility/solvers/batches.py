"""A user's set, operator or solver knows of no batch, and must not mix its samples in silence."""

from collections.abc import Callable
from dataclasses import fields, replace

import torch
from torch import Tensor

from deblur.feasibility.operators.base import LinearOperator
from deblur.feasibility.operators.functional import Operator
from deblur.feasibility.problems.basis import Coordinates
from deblur.feasibility.problems.product import EachSample
from deblur.feasibility.problems.split import SplitFeasibility
from deblur.feasibility.sets import ConvexSet
from deblur.feasibility.solvers.base import Solver
from deblur.feasibility.solvers.posing import Problem, is_built_in, pose
from deblur.ground.errors import InputError

_TRIED_STEPS = 2


@torch.no_grad()
def separable(problem: Problem, solver: Solver, start: Tensor) -> Problem:
    """A set that would mix the samples is given them one by one; all else that would is refused.

    The test is whether the first sample's result changes when the others do.
    """
    parts = [solver, *(getattr(problem, each.name) for each in fields(problem))]
    parts += [x for part in parts if isinstance(part, LinearOperator) for x in part.modules()]
    parts += [x for part in parts for x in getattr(part, "sets", ())]
    is_ours = all(
        isinstance(x, float | int) or (is_built_in(x) and type(x) is not Operator) for x in parts
    )
    if is_ours or len(start) == 1:
        return problem
    if isinstance(problem, SplitFeasibility):
        problem = replace(
            problem, C=_apart(problem.C, start), Q=_apart(problem.Q, problem.A(start))
        )

    def stepped(x: Tensor) -> Tensor:
        return pose(problem, x, Coordinates.GIVEN).after(solver, _TRIED_STEPS)

    if _mixes(stepped, start):
        raise InputError(
            "your solver, operator or function mixes the samples of the batch; keep the first "
            "dimension out of its sums and norms, or solve each sample alone"
        )
    return problem


def _apart(target: ConvexSet, point: Tensor) -> ConvexSet:
    if is_built_in(target) or not _mixes(target.project, point):
        return target
    return EachSample([target] * len(point))


def _mixes(function: Callable[[Tensor], Tensor], batch: Tensor) -> bool:
    other = torch.cat((batch[:1], 3 * batch[1:].flip(-1) + 1))
    first, second = (function(each.clone())[0] for each in (batch, other))
    slack = torch.finfo(batch.dtype).eps ** 0.75 * float(first.abs().max())
    return not first.allclose(second, 0, slack, equal_nan=True)
