"""`deblur compare`."""

from pathlib import Path

from torch import Tensor

from deblur import __version__, kernels
from deblur.cli import console, options
from deblur.cli.solver_choice import choose_solvers
from deblur.devices import choose_device
from deblur.errors import InputError
from deblur.experiments.compare import check_settings, compare
from deblur.files import images
from deblur.files.comparison import is_metrics, write_metrics
from deblur.files.disk import prepare_folder, protect_inputs, require_free
from deblur.files.kernels import load_kernel, locate
from deblur.operators.fourier import plane_shape
from deblur.plots.comparison import FIGURES
from deblur.plots.style import save_figure
from deblur.results import Comparison


def run(arguments: options.Compare) -> None:
    """Check everything, then run the comparison and write its results."""
    source, folder = arguments.image or images.SAMPLE, arguments.output
    solvers = choose_solvers(arguments.solvers, arguments.parameters or [])
    check_settings(arguments.noise, arguments.iterations, arguments.seed)
    device = choose_device(arguments.device)
    kernel = kernels.as_kernel(load_kernel(arguments.kernel, arguments.max_kernel_size))
    sharp, depth = _read_sharp(source, arguments.max_megapixels)
    kernels.require_fit(kernel, plane_shape(sharp))
    pictures = {name: folder / f"restored-{name}.png" for name in solvers}
    written = [folder / name for name in ("degraded.png", "metrics.json", *FIGURES)]
    protect_inputs([source, locate(arguments.kernel)[0]], [*written, *pictures.values()])
    # Running again into the same folder is how comparisons are repeated.
    for path in [*written, *pictures.values()]:
        require_free(path, arguments.overwrite or is_metrics(folder / "metrics.json"))
    prepare_folder(folder)

    with console.progress_bar() as bar:
        task, order = bar.add_task("", total=len(solvers)), list(solvers)
        comparison = compare(
            sharp.to(device),
            solvers,
            kernel=kernel,
            noise=arguments.noise,
            iterations=arguments.iterations,
            seed=arguments.seed,
            callback=lambda name, n: bar.update(
                task, description=name, completed=order.index(name) + n / arguments.iterations
            ),
        )
    _show(comparison)

    settings = {
        "image": source.name,
        "shape": list(sharp.shape),
        "kernel": arguments.kernel,
        "boundary": "circular",
        "noise": arguments.noise,
        "iterations": arguments.iterations,
        "seed": arguments.seed,
        "parameters": arguments.parameters or [],
        "device": str(device),
        "version": __version__,
    }
    write_metrics(folder / "metrics.json", comparison, settings)
    images.write_tensor(folder / "degraded.png", comparison.degraded, depth)
    for name, path in pictures.items():
        images.write_tensor(path, comparison.solutions[name].x, depth)
    for name, draw in FIGURES.items():
        save_figure(draw(comparison), folder / name)
    console.say(f"Images, figures and metrics.json are in {folder}")


def _read_sharp(path: Path, max_megapixels: float) -> tuple[Tensor, int]:
    """The image on a full scale of 1, and the bit depth to write results at."""
    if not path.exists():
        raise InputError(
            f"there is no image {path}; give the path of your own, or use the sample: "
            "data/astronaut.png in the repository, or no image at all"
        )
    page, *others = images.read_pages(path, max_megapixels)
    if others or page.colour == "other":
        raise InputError(f"{path} is not a single grey or colour image; save one page or channel")
    image = images.to_tensor(page)
    low, high = min(0.0, float(image.min())), max(1.0, float(image.max()))
    if high - low > 1:
        console.warn(f"the image spans {low:g} to {high:g}, which is taken as full scale")
    return (image - low) / (high - low), 8 if page.pixels.itemsize == 1 else 16


def _show(comparison: Comparison) -> None:
    rows = [("degraded", *_figures(comparison, None), "", "", "")]
    for name, solution in comparison.solutions.items():
        effort = str(solution.iterations), f"{solution.seconds:.2f}", solution.stop_reason
        rows.append((name, *_figures(comparison, name), *effort))
    console.show_table(("Method", "SNR", "PSNR", "SSIM", "Steps", "Time/s", "Stopped"), rows)


def _figures(comparison: Comparison, name: str | None) -> tuple[str, str, str]:
    scores = comparison.degraded_scores if name is None else comparison.scores[name]
    return f"{scores.snr:.2f}", f"{scores.psnr:.2f}", f"{scores.ssim:.3f}"
