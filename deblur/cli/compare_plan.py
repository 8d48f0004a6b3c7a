"""The arguments of `deblur compare` as cases to run and files to write."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path

import torch
from torch import Tensor

from deblur.batch.finding import find
from deblur.cli import console, flags, results
from deblur.cli.results import SECTION, Results
from deblur.cli.solver_choice import Choice, choose_solvers
from deblur.cli.sparse import SparseExperiment
from deblur.experiments.compare import PAPER_KERNEL, check_settings, most_iterations
from deblur.experiments.procedure import Procedure, named_dtype
from deblur.feasibility import kernels
from deblur.feasibility.operators.fourier import plane_shape
from deblur.files import images, tables
from deblur.files.kernels import load_kernel
from deblur.files.results import Case
from deblur.ground.devices import choose_device
from deblur.ground.errors import InputError

_USUAL_NOISE = 0.01
_UNSAFE = re.compile(r"[^\w.+=-]")
_LONGEST_STEM, _CASES_TO_A_PAGE = 80, 6


@dataclass(frozen=True)
class Experiment:
    """The checked arguments, and the files that they will give."""

    arguments: flags.Compare
    folder: Results
    choice: Choice
    procedure: Procedure
    sources: list[Path]
    kernels: dict[str, Tensor]
    noises: list[float]
    seeds: list[int]

    @cached_property
    def cases(self) -> list[Case]:
        """Each image with each kernel, noise and seed."""
        every = product(map(str, self.sources), self.kernels, self.noises, self.seeds)
        return [Case(*each) for each in every]

    @property
    def is_single(self) -> bool:
        """One case has figures and files of its own."""
        return len(self.cases) == 1

    @property
    def pictures(self) -> dict[str, str]:
        """The files of one case's, by label."""
        labels = self.choice.labels.items()
        return {label: f"restored-{_UNSAFE.sub('-', name)}.png" for name, label in labels}

    @cached_property
    def pages(self) -> dict[str, list[Case]]:
        """The cases whose pictures and steps are drawn, by the ending of their figures' stems."""
        if self.is_single:
            return {}
        drawn = [case for case in self.cases if case.seed == self.seeds[0]]
        firsts = enumerate(range(0, len(drawn), _CASES_TO_A_PAGE), 1)
        return {f"-{n}" * (n > 1): drawn[first:][:_CASES_TO_A_PAGE] for n, first in firsts}

    @property
    def falling(self) -> dict[str, str]:
        """The stems of the figures of what should fall to zero, and their quantities."""
        has_own = self.procedure.criterion not in (None, "step")
        return {"step-norm": "step_norm"} | ({"criterion": "error"} if has_own else {})

    @property
    def image_tables(self) -> dict[str, str]:
        """The file of each image's table, in the few letters that any LaTeX can find."""
        stems = [re.sub("[^A-Za-z0-9]", "-", each.stem[:_LONGEST_STEM]) for each in self.sources]
        names = (f"tables/{n}-{stem}.tex" for n, stem in enumerate(stems, 1))
        return dict(zip(map(str, self.sources), names, strict=True)) if stems[1:] else {}

    def title(self, case: Case) -> str:
        """What tells it from the others."""
        varied = [case.setting] * (len(self.kernels) > 1)
        varied += [f"noise {case.noise:g}"] * (len(self.noises) > 1)
        return "\n".join([Path(case.image).stem[-24:], *varied])

    def folder_for(self, case: Case) -> Path | None:
        """Where its pictures go. Only the first seed's are kept."""
        if self.is_single:
            return self.folder.path
        if case.seed != self.seeds[0]:
            return None
        source = Path(case.image)
        parts = [f"{self.sources.index(source) + 1}-{source.stem[:_LONGEST_STEM]}"]
        parts += [f"kernel{list(self.kernels).index(case.setting) + 1}"] * (len(self.kernels) > 1)
        parts += [f"noise{case.noise}"] * (len(self.noises) > 1)
        return self.folder.path / "pictures" / _UNSAFE.sub("-", "-".join(parts))

    def outputs(self, figures: list[str]) -> list[Path]:
        """All its files, with those of the `figures` that every comparison of its kind has."""
        figures = [*figures, *self.falling]
        figures += map("".join, product(["montage", *self.falling], self.pages))
        figures += ["sweep"] * bool(self.choice.points)
        names = [*tables.TABLES, "runs.csv", "curves.csv", SECTION, *self.image_tables.values()]
        names += ["metrics.json"] if self.is_single else ["images.csv", "differences.csv"]
        folders = filter(None, map(self.folder_for, self.cases))
        pictures = product(folders, ["degraded.png", *self.pictures.values()])
        return self.folder.files(names, dict.fromkeys(figures)) + [f / n for f, n in pictures]


def planned(arguments: flags.Compare) -> Experiment:
    """Check everything before any work."""
    specs = list(dict.fromkeys(arguments.kernel or [PAPER_KERNEL]))
    names = arguments.solvers or flags.USUAL_SOLVERS
    iterations = most_iterations(arguments.iterations, arguments.tolerance)
    experiment = Experiment(
        arguments,
        Results(arguments.output, results.formats_of(arguments.formats)),
        choose_solvers(names, arguments.parameters or [], arguments.labels or []),
        flags.filled(Procedure, arguments, iterations=iterations),
        _sources(arguments),
        {spec: kernels.as_kernel(load_kernel(spec, arguments.max_kernel_size)) for spec in specs},
        list(dict.fromkeys(arguments.noise or [_USUAL_NOISE])),
        results.seeds_of(arguments.seed, arguments.seeds),
    )
    for noise, seed in product(experiment.noises, experiment.seeds):
        check_settings(noise, seed, arguments.boundary, arguments.start, arguments.radius)
    console.check_device(arguments.device)
    is_double = named_dtype(arguments.dtype) == torch.float64
    if is_double and choose_device(arguments.device).type == "mps":
        raise InputError("MPS has no float64; add --device cpu")
    for source in experiment.sources:
        sharp, _ = read_sharp(source, arguments.max_megapixels, warn=True)
        for kernel in experiment.kernels.values():
            kernels.require_fit(kernel, plane_shape(sharp))
    return experiment


def sparse_part(experiment: Experiment) -> SparseExperiment:
    """At the paper's sizes, with this experiment's methods, seeds and stopping rule."""
    given = experiment.arguments
    arguments = flags.Sparse(
        given.output / "sparse",
        iterations=given.iterations or flags.Sparse.iterations,
        tolerance=given.tolerance,
        criterion=given.criterion,
        repeats=given.repeats,
        seed=experiment.seeds,
        formats=given.formats,
    )
    return SparseExperiment.of(arguments, experiment.choice.plain())


def _sources(arguments: flags.Compare) -> list[Path]:
    found = find(arguments.images or [images.SAMPLE], arguments.output)
    for path, reason in found.failed.items():
        raise InputError(f"{path}: {reason}")
    for path, reason in found.passed.items():
        console.say(f"Passing over {path}: {reason}")
    if not found.sources:
        raise InputError(f"there is no image in {', '.join(map(str, arguments.images or []))}")
    return [source.path for source in found.sources.values()]


def read_sharp(path: Path, max_megapixels: float, *, warn: bool) -> tuple[Tensor, int]:
    """The image on a full scale of 1, and the bit depth to write results at."""
    if not os.path.exists(path):
        raise InputError(
            f"there is no image {path}; give the path of your own, or use the sample: "
            "data/astronaut.png in the repository, or no image at all"
        )
    page, *others = images.read_pages(path, max_megapixels)
    if others or page.colour == "other":
        raise InputError(f"{path} is not a single grey or colour image; save one page or channel")
    image = images.to_tensor(page)
    low, high = min(0.0, float(image.min())), max(1.0, float(image.max()))
    if warn and high - low > 1:
        console.warn(f"{path} spans {low:g} to {high:g}, which is taken as full scale")
    return (image - low) / (high - low), 8 if page.pixels.itemsize == 1 else 16
