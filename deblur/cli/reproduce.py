"""`deblur reproduce`."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path

from deblur.cli import console, flags, interrupts
from deblur.cli.solver_choice import choose_solvers, locating_errors
from deblur.errors import require_choice
from deblur.experiments.papers import kesornprom, li, mamat, shehu_gibali, wang_yang
from deblur.experiments.papers.others import beside_the_paper
from deblur.experiments.papers.report import Reproduction
from deblur.files import images
from deblur.files.disk import prepare_folder
from deblur.plots.charts import chart
from deblur.plots.comparison import FIGURES
from deblur.plots.style import save_figure
from deblur.solvers.base import Solver

Solvers = Mapping[str, str | Solver]

PAPERS: dict[str, tuple[Callable[[], Reproduction], ...]] = {
    "shehu-gibali": (shehu_gibali.sparse_recovery,),
    "li": (li.reproduce,),
    "kesornprom-cholamjiak": (kesornprom.reproduce,),
    "mamat": (mamat.example, mamat.solvable),
    "wang-yang": (wang_yang.reproduce,),
}


def run(arguments: flags.Reproduce) -> None:
    """Run one paper's experiments, or all of them."""
    paper, folder = arguments.paper, arguments.output
    papers = list(PAPERS) if paper in (None, "all") else [require_choice("paper", paper, PAPERS)]
    choice = choose_solvers(arguments.solvers or (), arguments.parameters or [])
    prepare_folder(folder)
    for name in papers:
        with locating_errors(choice.files):
            for report in _reports(name, choice.methods):
                _present(report, folder)
    console.say(f"Figures are in {folder}")


def _reports(paper: str, others: Solvers) -> Iterator[Reproduction]:
    def watched(experiment: Callable[[], Reproduction]) -> Reproduction:
        interrupts.raise_if_pressed()
        with console.progress_bar() as bar:
            bar.add_task(paper, total=None)
            return experiment()

    examples = []
    for report in map(watched, PAPERS[paper]):
        examples += report.examples
        yield report
    if others:
        yield watched(partial(beside_the_paper, f"{paper}-yours", examples, others))
    if paper == "shehu-gibali":
        sample = images.to_tensor(images.read_pages(images.SAMPLE)[0])
        yield watched(partial(shehu_gibali.deblurring, sample, others))


def _present(report: Reproduction, folder: Path) -> None:
    for table in report.tables:
        console.say(table.title)
        console.show_table(table.columns, table.rows)
    for remark in report.remarks:
        console.say(remark)
    console.say("")
    for stem, panels in report.charts.items():
        save_figure(chart(panels), folder / f"{stem}.png")
    if report.comparison is not None:
        for name, draw in FIGURES.items():
            save_figure(draw(report.comparison), folder / f"shehu-gibali-figure-5-{name}.png")
