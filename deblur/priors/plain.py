"""A paper's solver with no prior, which finds any scene whose blur is within the noise."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from deblur.feasibility.operators.blur import Blur
from deblur.feasibility.sets import WholeSpace
from deblur.feasibility.solvers.base import Iterate, Solver
from deblur.feasibility.solvers.loop import solve
from deblur.formation.deconvolution import Deconvolution
from deblur.priors.constrained import Constrained, noise_ball
from deblur.priors.method import MOST_ITERATIONS, Method, answer_of


@dataclass(frozen=True)
class Plain(Method):
    """It knows one operator and one ball, so the evidence joins the operator."""

    is_prior = False
    takes_volumes = True
    solver: Solver

    def iterate(self, problem: Deconvolution, x: Tensor) -> Iterator[Iterate]:
        return Constrained(self.solver, None).iterate(problem, x)

    def restored(self, problem: Deconvolution, kernel: Tensor | None = None) -> Tensor:
        if kernel is None:
            return super().restored(problem)
        curve, level = problem.curve, problem.noise
        if curve is not None:
            level = level * (curve.slope(problem.observation) * curve.span).square().mean().sqrt()
            light, error = curve.to_light(problem.observation), replace(problem.error, level=level)
            problem = replace(problem, observation=light, error=error, curve=None)
        posed, start = noise_ball(problem, WholeSpace()), problem.observation
        if problem.evidence is None:  # `solve` knows a faster basis for this operator.
            posed = replace(posed, A=Blur(kernel, start.shape[2:]))
        scene = answer_of(solve(posed, self.solver, start=start, max_iterations=MOST_ITERATIONS))
        return scene if curve is None else curve.from_light(scene)
