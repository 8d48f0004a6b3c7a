"""`deblur compare`."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

from torch import Tensor
from torch.nn.functional import avg_pool2d

from deblur import __version__
from deblur.cli import console, flags, results
from deblur.cli.compare_plan import Experiment, planned, read_sharp, sparse_part
from deblur.cli.results import SECTION
from deblur.experiments import summary
from deblur.experiments.compare import WHY_TSENG_LEADS, compare
from deblur.feasibility.operators.fourier import plane_shape
from deblur.files import experiment as documents
from deblur.files import images, tables
from deblur.files.comparison import write_metrics
from deblur.files.disk import prepare_folder
from deblur.files.kernels import locate
from deblur.files.results import Case, Comparison, Difference, Run
from deblur.files.section import Subsection, listed, section, stopping_rule
from deblur.ground.devices import choose_device
from deblur.plots.charts import chart
from deblur.plots.comparison import FIGURES, history_of, titled_images
from deblur.plots.sheets import montage

_MEAN_CURVES = {"snr": "iterations", "snr-calls": "calls", "snr-time": "seconds"}
_MONTAGE_SIDE = 512  # Pixels.
_CAPTIONS = {
    "comparison": "The images, each above a detail.",
    "montage": "The original, degraded and restored images.",
    "snr": "SNR against iterations.",
    "snr-calls": "SNR against operator calls.",
    "snr-time": "SNR against time.",
    "step-norm": "The length of each step.",
    "criterion": "The error that is held to the tolerance.",
    "sweep": "The parameters' effect.",
}


def run(arguments: flags.Compare) -> None:
    """Check everything, then run each case and write the results."""
    experiment, runs, inputs = planned(arguments), list[Run](), list[Run]()
    folder, sparse = experiment.folder, sparse_part(experiment) if arguments.sparse else None
    outputs = experiment.outputs(list(FIGURES if experiment.is_single else _MEAN_CURVES))
    outputs += sparse.outputs if sparse else []
    given = [*experiment.sources, *(locate(spec)[0] for spec in experiment.kernels)]
    folder.claim(outputs, given + experiment.choice.files, arguments.overwrite)
    part, rows = Subsection("Deblurring", _text(experiment)), []
    last_of_page = {cases[-1]: ending for ending, cases in experiment.pages.items()}
    for case, comparison, depth in _comparisons(experiment):
        runs += Run.all_of(comparison, case)
        inputs.append(Run.of_degraded(comparison, case))
        if pictures := experiment.folder_for(case):
            _write_pictures(pictures, experiment, comparison, depth)
            small = {title: _reduced(x) for title, x in titled_images(comparison).items()}
            rows.append((experiment.title(case), small))
        if case in last_of_page:
            folder.draw("montage" + last_of_page[case], montage(rows), part, _CAPTIONS["montage"])
            rows.clear()
        if experiment.is_single:
            _show([*inputs, *runs])
            _write_single(experiment, comparison, part)
    _write_summary(experiment, runs, inputs, part)
    _remark_on(experiment, runs)
    folder.write(SECTION, section({"": part} | ({"sparse/": sparse.run()} if sparse else {})))
    folder.warn_of_leftovers(outputs)
    metrics = ", metrics.json" * experiment.is_single
    console.say(f"Images, figures, tables{metrics} and {SECTION} are in {arguments.output}")


def _comparisons(experiment: Experiment) -> Iterator[tuple[Case, Comparison, int]]:
    arguments, choice, procedure = experiment.arguments, experiment.choice, experiment.procedure
    device, cases = choose_device(arguments.device), experiment.cases
    for done, case in enumerate(cases, 1):
        sharp, depth = read_sharp(Path(case.image), arguments.max_megapixels, warn=False)
        with results.watching(f"{done}/{len(cases)}", choice, procedure) as advance:
            comparison = compare(
                sharp.to(device),
                choice.labelled,
                kernel=experiment.kernels[case.setting],
                noise=case.noise,
                seed=case.seed,
                callback=advance,
                **_settings(experiment),
            )
        yield case, comparison, depth


def _settings(experiment: Experiment) -> dict[str, Any]:
    """The arguments of `compare` that all cases share."""
    names = "boundary", "start", "radius", "dtype"
    return {n: getattr(experiment.arguments, n) for n in names} | asdict(experiment.procedure)


def _text(experiment: Experiment) -> str:
    arguments, rule = experiment.arguments, experiment.procedure
    edge = "circularly" if arguments.boundary == "circular" else "with an unknown boundary"
    counts = {"images": len(experiment.sources), "seeds": len(experiment.seeds)}
    over = " and ".join(f"{count} {what}" for what, count in counts.items() if count > 1)
    return (
        f"Each image $x^*$ is blurred {edge} by {listed(list(experiment.kernels))}. Gaussian noise "
        rf"of deviation $\sigma$ = {listed(experiment.noises)} gives the $N$ values of $b$. With "
        "no prior, $C$ is the whole space and $Q$ the ball about $b$ of radius "
        rf"${f'{arguments.radius:g}' * (arguments.radius != 1)} \sigma \sqrt{{N}}$. The start is "
        f"{arguments.start.replace('observation', '$b$')}, and the arithmetic {arguments.dtype}. "
        + f"The first table gives means and standard deviations over {over}. " * bool(over)
        + stopping_rule(rule.iterations, rule.tolerance, rule.criterion)
    )


def _write_pictures(
    folder: Path, experiment: Experiment, comparison: Comparison, depth: int
) -> None:
    prepare_folder(folder)
    images.write_tensor(folder / "degraded.png", comparison.degraded, depth)
    for label, picture in experiment.pictures.items():
        images.write_tensor(folder / picture, comparison.solutions[label].x, depth)


def _reduced(image: Tensor) -> Tensor:
    factor = min(math.ceil(max(plane_shape(image)) / _MONTAGE_SIDE), *plane_shape(image))
    return avg_pool2d(image, factor).cpu()


def _write_single(experiment: Experiment, comparison: Comparison, part: Subsection) -> None:
    folder, (case,) = experiment.folder, experiment.cases
    settings = {
        "image": Path(case.image).name,
        "shape": list(comparison.sharp.shape),
        "kernel": case.setting,
        "noise": case.noise,
        "seed": case.seed,
        **_settings(experiment),
        "parameters": experiment.arguments.parameters or [],
        "device": str(comparison.sharp.device),
        "version": __version__,
    }
    write_metrics(folder.path / "metrics.json", comparison, settings, experiment.choice.labels)
    for stem, draw in FIGURES.items():
        folder.draw(stem, draw(comparison), part, _CAPTIONS[stem])
    if quantity := experiment.falling.get("criterion"):
        figure = history_of(quantity, "iterations", comparison)
        folder.draw("criterion", figure, part, _CAPTIONS["criterion"])


def _write_summary(
    experiment: Experiment, runs: list[Run], inputs: list[Run], part: Subsection
) -> None:
    folder, summaries = experiment.folder, summary.summaries(runs)
    folder.write("runs.csv", documents.runs_csv(runs))
    folder.write("curves.csv", documents.curves_csv(runs))
    part.tables["table.tex"] = "Deblurring; SNR and PSNR are in dB."
    if not experiment.is_single:
        order = list(dict.fromkeys((run.case.setting, run.case.noise) for run in runs))
        both = sorted(inputs + runs, key=lambda r: order.index((r.case.setting, r.case.noise)))
        summaries, differences = summary.summaries(both), summary.differences(runs)
        results.show(summaries)
        _show_differences(
            [d for d in differences if (d.baseline, d.quantity) == (runs[0].method, "snr")]
        )
        folder.write("images.csv", documents.images_csv(by_image := summary.by_image(both)))
        folder.write("differences.csv", documents.differences_csv(differences))
        for image, name in experiment.image_tables.items():
            folder.write(name, tables.latex(by_image[image]))
            part.tables[name] = f"Deblurring {Path(image).name}."
    folder.write_tables(summaries)
    for stem, against in {} if experiment.is_single else _MEAN_CURVES.items():
        folder.draw(stem, chart(summary.curves(runs, "snr", against)), part, _CAPTIONS[stem])
    for (stem, quantity), ending in product(experiment.falling.items(), experiment.pages):
        drawn = [run for run in runs if run.case in experiment.pages[ending]]
        panels = summary.each_case(drawn, quantity, experiment.title)
        folder.draw(stem + ending, chart(panels), part, _CAPTIONS[stem])
    if points := experiment.choice.points:
        folder.draw("sweep", chart(summary.sweep(runs, points)), part, _CAPTIONS["sweep"])


def _remark_on(experiment: Experiment, runs: list[Run]) -> None:
    results.warn_of_runs(runs, experiment.procedure)
    converged = [r for r in runs if r.stop_reason == "converged" and r.case.noise]
    if (idle := [r for r in converged if not r.values["iterations"]]) and not (
        experiment.procedure.criterion
    ):
        console.warn(
            f"{len(idle)} of {len(runs)} runs took no step, as the noise hides the blur; "
            "try a lower --noise, which is a fraction of full scale"
        )
    # A method is still its name if it has the paper's parameters.
    names = {label: x for label, x in experiment.choice.labelled.items() if isinstance(x, str)}
    ours, tseng = (
        [run.values["snr"] for run in runs if names.get(run.method) == name]
        for name in ("alternated-inertial-cq", "inertial-tseng")
    )
    if ours and tseng and sum(tseng) > sum(ours):
        console.say(WHY_TSENG_LEADS)


def _show(runs: list[Run]) -> None:
    """One case's table, with the stop reasons in place of the setting."""
    summaries = summary.summaries(runs)
    rows = zip(tables.rows_of(summaries), runs, strict=True)
    cells = [[*row[2:], run.stop_reason] for row, run in rows]
    console.show_table([*tables.columns_of(summaries)[2:], "Stopped"], cells)


def _show_differences(differences: list[Difference]) -> None:
    rows = [
        (
            d.setting,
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
