"""`deblur compare`."""

import os
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from pathlib import Path

from rich.progress import Progress
from torch import Tensor

from deblur import __version__, kernels
from deblur.batch.finding import find
from deblur.cli import console, flags, interrupts
from deblur.cli.solver_choice import Choice, choose_solvers, locating_errors
from deblur.devices import choose_device
from deblur.errors import InputError, require_choice
from deblur.experiments import summary
from deblur.experiments.compare import PAPER_KERNEL, check_settings, compare
from deblur.files import experiment as documents
from deblur.files import images, tables
from deblur.files.comparison import is_results_folder, write_metrics
from deblur.files.disk import atomic_write, prepare_folder, protect_inputs, require_free
from deblur.files.kernels import load_kernel, locate
from deblur.operators.fourier import plane_shape
from deblur.plots.charts import chart
from deblur.plots.comparison import FIGURES
from deblur.plots.style import save_figure
from deblur.results import Comparison, Difference, Run

_FORMATS, _USUAL_NOISE = ("png", "pdf", "svg"), 0.01
_UNSAFE = re.compile(r"[^\w.+=-]")
_OF_MANY = "images.csv", "differences.csv", "curves.csv"
_LONGEST_STEM = 80
_MEAN_CURVES = {"snr": "iterations", "snr-calls": "calls"}


@dataclass(frozen=True)
class _Experiment:
    arguments: flags.Compare
    choice: Choice
    sources: list[Path]
    kernels: dict[str, Tensor]
    noises: list[float]
    seeds: list[int]
    formats: list[str]

    @cached_property
    def cases(self) -> list[tuple[Path, str, float, int]]:
        return list(product(self.sources, self.kernels, self.noises, self.seeds))

    @property
    def pictures(self) -> dict[str, str]:
        """The names of one case's."""
        return {n: f"restored-{_UNSAFE.sub('-', n)}.png" for n in self.choice.methods}

    def folder_for(self, case: tuple[Path, str, float, int]) -> Path | None:
        """Where its pictures go. Only the first seed's are kept."""
        source, kernel, noise, seed = case
        if len(self.cases) == 1 or seed != self.seeds[0]:
            return self.arguments.output if len(self.cases) == 1 else None
        parts = [f"{self.sources.index(source) + 1}-{source.stem[:_LONGEST_STEM]}"]
        parts += [f"kernel{list(self.kernels).index(kernel) + 1}"] * (len(self.kernels) > 1)
        parts += [f"noise{noise}"] * (len(self.noises) > 1)
        return self.arguments.output / "pictures" / _UNSAFE.sub("-", "-".join(parts))

    @property
    def outputs(self) -> list[Path]:
        is_single = len(self.cases) == 1
        figures = list(FIGURES if is_single else _MEAN_CURVES)
        figures += ["sweep"] * bool(self.choice.points)
        names = [*tables.TABLES, "runs.csv", *map(".".join, product(figures, self.formats))]
        names += ["metrics.json"] if is_single else _OF_MANY
        folders = filter(None, map(self.folder_for, self.cases))
        pictures = product(folders, ["degraded.png", *self.pictures.values()])
        return [self.arguments.output / name for name in names] + [f / n for f, n in pictures]


def run(arguments: flags.Compare) -> None:
    """Check everything, then run each case and write the results."""
    experiment, runs, inputs = _prepare(arguments), list[Run](), list[Run]()
    is_single = len(experiment.cases) == 1
    for (source, kernel, noise, seed), comparison, depth in _comparisons(experiment):
        runs += Run.all_of(comparison, (str(source), kernel, noise, seed))
        inputs += (
            [] if is_single else [Run.of_degraded(comparison, (str(source), kernel, noise, seed))]
        )
        if folder := experiment.folder_for((source, kernel, noise, seed)):
            _write_pictures(folder, experiment, comparison, depth)
        if is_single:
            _show(comparison)
            _write_single(experiment, comparison)
    _write_summary(experiment, runs, inputs)
    _warn_of_runs(runs)
    _warn_of_leftovers(experiment)
    what = (
        "Images, figures, tables and metrics.json" if is_single else "Tables, curves and pictures"
    )
    console.say(f"{what} are in {arguments.output}")


def _prepare(arguments: flags.Compare) -> _Experiment:
    specs = list(dict.fromkeys(arguments.kernel or [PAPER_KERNEL]))
    experiment = _Experiment(
        arguments,
        choose_solvers(arguments.solvers or flags.USUAL_SOLVERS, arguments.parameters or []),
        _sources(arguments),
        {spec: kernels.as_kernel(load_kernel(spec, arguments.max_kernel_size)) for spec in specs},
        list(dict.fromkeys(arguments.noise or [_USUAL_NOISE])),
        list(dict.fromkeys(s + n for s in arguments.seed or [0] for n in range(arguments.seeds))),
        [require_choice("format", each, _FORMATS) for each in arguments.formats or ["png"]],
    )
    for noise, seed in product(experiment.noises, experiment.seeds):
        check_settings(noise, arguments.iterations, seed, arguments.boundary)
    console.check_device(arguments.device)
    for source in experiment.sources:
        sharp, _ = _read_sharp(source, arguments.max_megapixels, warn=True)
        for kernel in experiment.kernels.values():
            kernels.require_fit(kernel, plane_shape(sharp))
    inputs = [*experiment.sources, *(locate(spec)[0] for spec in specs), *experiment.choice.files]
    protect_inputs(inputs, experiment.outputs)
    # Running again into the same folder is how comparisons are repeated.
    is_repeat = arguments.overwrite or is_results_folder(arguments.output)
    for path in experiment.outputs:
        require_free(path, is_repeat)
    prepare_folder(arguments.output)
    return experiment


def _sources(arguments: flags.Compare) -> list[Path]:
    found = find(arguments.images or [images.SAMPLE], arguments.output)
    for path, reason in found.failed.items():
        raise InputError(f"{path}: {reason}")
    for path, reason in found.passed.items():
        console.say(f"Passing over {path}: {reason}")
    if not found.sources:
        raise InputError(f"there is no image in {', '.join(map(str, arguments.images or []))}")
    return [source.path for source in found.sources.values()]


def _comparisons(
    experiment: _Experiment,
) -> Iterator[tuple[tuple[Path, str, float, int], Comparison, int]]:
    arguments, order = experiment.arguments, list(experiment.choice.methods)
    device, cases = choose_device(arguments.device), experiment.cases

    def advance(bar: Progress, label: str, name: str, iteration: int) -> None:
        interrupts.raise_if_pressed()
        share = order.index(name) + iteration / arguments.iterations
        bar.update(bar.task_ids[0], description=console.plain(f"{label} {name}"), completed=share)

    for done, (source, kernel, noise, seed) in enumerate(cases, 1):
        sharp, depth = _read_sharp(source, arguments.max_megapixels, warn=False)
        with console.progress_bar() as bar, locating_errors(experiment.choice.files):
            bar.add_task("", total=len(order))
            comparison = compare(
                sharp.to(device),
                experiment.choice.methods,
                kernel=experiment.kernels[kernel],
                noise=noise,
                iterations=arguments.iterations,
                seed=seed,
                boundary=arguments.boundary,
                callback=partial(advance, bar, f"{done}/{len(cases)}"),
            )
        yield (source, kernel, noise, seed), comparison, depth


def _write_pictures(
    folder: Path, experiment: _Experiment, comparison: Comparison, depth: int
) -> None:
    prepare_folder(folder)
    images.write_tensor(folder / "degraded.png", comparison.degraded, depth)
    for name, picture in experiment.pictures.items():
        images.write_tensor(folder / picture, comparison.solutions[name].x, depth)


def _write_single(experiment: _Experiment, comparison: Comparison) -> None:
    arguments, folder = experiment.arguments, experiment.arguments.output
    ((source, kernel, noise, seed),) = experiment.cases
    settings = {
        "image": source.name,
        "shape": list(comparison.sharp.shape),
        "kernel": kernel,
        "boundary": arguments.boundary,
        "noise": noise,
        "iterations": arguments.iterations,
        "seed": seed,
        "parameters": arguments.parameters or [],
        "device": str(comparison.sharp.device),
        "version": __version__,
    }
    write_metrics(folder / "metrics.json", comparison, settings)
    for name, draw in FIGURES.items():
        figure = draw(comparison)
        for kind in experiment.formats:
            save_figure(figure, folder / f"{name}.{kind}")


def _write_summary(experiment: _Experiment, runs: list[Run], inputs: list[Run]) -> None:
    folder, summaries = experiment.arguments.output, summary.summaries(runs)
    charts = {"sweep": summary.sweep(runs, experiment.choice.points)}
    files = {"runs.csv": documents.runs_csv(runs)}
    if inputs:
        order = list(dict.fromkeys((run.kernel, run.noise) for run in runs))
        both = sorted(inputs + runs, key=lambda run: order.index((run.kernel, run.noise)))
        summaries, differences = summary.summaries(both), summary.differences(runs)
        files["images.csv"] = documents.images_csv(summary.by_image(both))
        files["differences.csv"] = documents.differences_csv(differences)
        files["curves.csv"] = documents.curves_csv(runs)
        charts |= {name: summary.curves(runs, axis) for name, axis in _MEAN_CURVES.items()}
        console.show_table(tables.COLUMNS, tables.rows_of(summaries))
        _show_differences(
            [d for d in differences if (d.baseline, d.quantity) == (runs[0].method, "snr")]
        )
    for name, data in (files | {n: f(summaries) for n, f in tables.TABLES.items()}).items():
        with atomic_write(folder / name) as file:
            file.write(data)
    for name, panels in charts.items():
        for kind in experiment.formats if panels else ():
            save_figure(chart(panels), folder / f"{name}.{kind}")


def _warn_of_runs(runs: list[Run]) -> None:
    for name, count in Counter(r.method for r in runs if r.stop_reason == "diverged").items():
        console.warn(f"{name} diverged in {count} of its runs; its last finite iterate is scored")
    converged = [r for r in runs if r.stop_reason == "converged" and r.noise]
    if idle := [r for r in converged if not r.values["iterations"]]:
        console.warn(
            f"{len(idle)} of {len(runs)} runs took no step, as the noise hides the blur; "
            "try a lower --noise, which is a fraction of full scale"
        )


def _warn_of_leftovers(experiment: _Experiment) -> None:
    """They would pass for this comparison's."""
    folder = experiment.arguments.output
    figures = map(".".join, product([*FIGURES, "sweep"], _FORMATS))
    patterns = (
        "metrics.json",
        "degraded.png",
        *_OF_MANY,
        *figures,
        "restored-*.png",
        "pictures/*/*.png",
    )
    found = [path for pattern in patterns for path in sorted(folder.glob(pattern))]
    outputs = set(experiment.outputs)
    if left := [str(path.relative_to(folder)) for path in found if path not in outputs]:
        more = f" and {len(left) - 1} more" if left[1:] else ""
        console.warn(f"{folder} still holds {left[0]}{more} from an earlier comparison")


def _read_sharp(path: Path, max_megapixels: float, *, warn: bool) -> tuple[Tensor, int]:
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


def _show(comparison: Comparison) -> None:
    rows = [("degraded", *_figures(comparison, None), "", "", "", "")]
    for name, each in comparison.solutions.items():
        effort = str(each.iterations), str(each.history.calls[-1]), f"{each.seconds:.3f}"
        rows.append((name, *_figures(comparison, name), *effort, each.stop_reason))
    columns = "Method", "SNR", "PSNR", "SSIM", "Iterations", "Calls", "Time/s", "Stopped"
    console.show_table(columns, rows)


def _show_differences(differences: list[Difference]) -> None:
    rows = [
        (
            d.kernel,
            f"{d.noise:g}",
            d.method,
            f"{d.mean:+.3f}" + f" ± {d.deviation or 0:.3f}" * (d.pairs > 1),
            f"{d.wins} of {d.pairs}",
        )
        for d in differences
    ]
    if rows:
        console.show_table(
            ("Kernel", "Noise", "Method", f"SNR over {differences[0].baseline}", "Wins"), rows
        )


def _figures(comparison: Comparison, name: str | None) -> tuple[str, str, str]:
    scores = comparison.degraded_scores if name is None else comparison.scores[name]
    return f"{scores.snr:.2f}", f"{scores.psnr:.2f}", f"{scores.ssim:.3f}"
