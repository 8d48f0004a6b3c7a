"""A pretended accelerator, whose tensors do not mix with the host's, and whose reads count."""

import pytest
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

import deblur

FAR = torch.device("cpu", 1)
READS = {
    "item",
    "tolist",
    "__float__",
    "__int__",
    "__bool__",
    "__index__",
    "cpu",
    "equal",
    "nonzero",
}
MAY_MIX = {"to", "copy_", "__getitem__", "__setitem__", "expand_as", "view_as"}


def leaves(value):
    if isinstance(value, dict):
        return leaves(list(value.values()))
    return (
        [x for each in value for x in leaves(each)] if isinstance(value, tuple | list) else [value]
    )


class Accelerator(TorchFunctionMode):
    """A far tensor has a mark, which passes from an operation's inputs to its results."""

    reads = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, given = getattr(function, "__name__", ""), leaves((args, kwargs))
        tensors = [x for x in given if isinstance(x, Tensor)]
        far = [x for x in tensors if hasattr(x, "is_far")]
        asked = getattr(getattr(function, "__self__", None), "__name__", "")
        if far and asked in ("device", "is_cpu"):
            return FAR if asked == "device" else False
        assert not (far and name in ("numpy", "__array__")), "NumPy cannot read a device"
        near = [x for x in tensors if x.ndim and not hasattr(x, "is_far")]
        assert not (far and near) or name in MAY_MIX, f"{name} mixes devices"
        places = [
            torch.device(x)
            for x in given
            if isinstance(x, torch.device) or (isinstance(x, str) and x == "cpu")
        ]
        is_far = (
            FAR in places
            if places
            else hasattr(
                (
                    tensors[-1:]
                    if name == "to"
                    else tensors[:1]
                    if name in MAY_MIX
                    else far or [None]
                )[0],
                "is_far",
            )
        )
        is_far &= name != "cpu"
        self.reads += bool(far) and name in READS
        result = function(*args, **(kwargs or {}))
        if name in ("to", "cpu") and is_far != hasattr(args[0], "is_far"):
            result = result.clone()
        for each in leaves(result) if is_far else ():
            if isinstance(each, Tensor):
                each.is_far = True
        return result


def test_the_pretence_catches_a_stray_tensor():
    with Accelerator(), pytest.raises(AssertionError, match="mixes"):
        torch.ones(2).to(FAR) + torch.ones(2)


def test_the_papers_solvers_seldom_wait_and_stop_where_they_would_have(face):
    def run(image):
        return deblur.compare(
            image, list(deblur.SOLVERS), noise=0.03, iterations=24, repeats=1
        ).solutions

    expected = run(image := face[:, :32, :32].double())
    with Accelerator():
        found = run(image.to(FAR))
    for name, solution in found.items():
        assert solution.x.is_far
        ours, theirs = (
            (x.iterations, x.stop_reason, x.history.calls) for x in (solution, expected[name])
        )
        assert ours == theirs, name
        torch.testing.assert_close(solution.x, expected[name].x)
    with Accelerator() as device:
        names = ["alternated-inertial-cq", "qu-xiu", "inertial-tseng"]
        deblur.compare(image.to(FAR), names, noise=0.001)
    assert device.reads / 300 <= 0.2


class Landweber(deblur.Solver):
    def __init__(self, breaks_at=None):
        self.breaks_at = breaks_at

    def iterate(self, problem, x):
        for n in range(999):
            assert n != self.breaks_at
            x = x - problem.gradient(x)
            yield x


@pytest.mark.parametrize("solver", [*sorted(set(deblur.SOLVERS) - {"armijo-cq"}), Landweber()])
def test_the_loop_waits_once_in_many_iterations(solver):
    observed = torch.rand(8, 8)
    with Accelerator() as device:
        A, start = deblur.Blur(torch.ones(3, 3) / 9, (8, 8)).to(FAR), observed.to(FAR)
        problem = deblur.SplitFeasibility(A, deblur.WholeSpace(), deblur.Ball(start, 0.01))
        device.reads = 0
        found = deblur.solve(problem, solver, start=start, max_iterations=40, tolerance=0)
    assert device.reads <= 0.2 * found.iterations


def test_an_error_beyond_the_stop_is_not_raised():
    problem = deblur.SplitFeasibility(deblur.Downsample(1), deblur.WholeSpace(), deblur.Box(1, 2))
    with Accelerator():
        start = torch.zeros(2, 2).to(FAR)
        assert deblur.solve(problem, Landweber(breaks_at=3), start=start).iterations == 1
        with pytest.raises(AssertionError):
            deblur.solve(problem, Landweber(breaks_at=1), start=start)


@pytest.mark.parametrize(
    "options",
    [
        {"kernel": "disk:radius=2", "prior": lambda image, level: image.clamp(0, 1)},
        {"kernel": "disk:radius=2", "prior": "tv"},
        {"kernel": "disk:radius=2", "noise": "poisson", "iterations": 9, "background": 0},
        {"kernel": deblur.Downsample(2), "prior": "tv"},
    ],
)
@pytest.mark.filterwarnings("ignore:blurred again")
def test_a_restoration_stays_on_its_device(face, options):
    image = deblur.Blur("disk:radius=2", (48, 48), "reflect")(face[:, :48, :48])
    image += 0.005 * torch.randn_like(image)
    with Accelerator():
        found = deblur.restore(image.to(FAR), **options).image
    assert found.is_far
    torch.testing.assert_close(found, deblur.restore(image, **options).image, atol=0.01, rtol=0)
