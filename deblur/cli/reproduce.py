"""`deblur reproduce`."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from deblur.cli import console, flags, interrupts, results
from deblur.cli.solver_choice import choose_solvers, locating_errors
from deblur.experiments.papers import kesornprom, li, mamat, shehu_gibali, wang_yang
from deblur.experiments.papers.others import beside_the_paper
from deblur.experiments.papers.report import Reproduction
from deblur.feasibility.solvers.base import Solver
from deblur.files import images
from deblur.files.disk import prepare_folder
from deblur.ground.errors import require_choice
from deblur.plots.charts import chart
from deblur.plots.comparison import FIGURES

Solvers = Mapping[str, str | Solver]

PAPERS: dict[str, tuple[Callable[[], Reproduction], ...]] = {
    "shehu-gibali": (),  # Its experiments take a user's solvers into their own tables.
    "li": (li.reproduce,),
    "kesornprom-cholamjiak": (kesornprom.reproduce,),
    "mamat": (mamat.example, mamat.solvable),
    "wang-yang": (wang_yang.reproduce,),
}


def run(arguments: flags.Reproduce) -> None:
    """Run one paper's experiments, or all of them."""
    paper = arguments.paper
    folder = results.Results(arguments.output, results.formats_of(arguments.formats))
    papers = list(PAPERS) if paper in (None, "all") else [require_choice("paper", paper, PAPERS)]
    choice = choose_solvers(
        arguments.solvers or (), arguments.parameters or [], arguments.labels or []
    )
    prepare_folder(folder.path)
    for name in papers:
        with locating_errors(choice.files):
            for report in _reports(name, choice.labelled):
                _present(report, folder)
    console.say(f"Figures are in {folder.path}")


def _reports(paper: str, others: Solvers) -> Iterator[Reproduction]:
    def watched(experiment: Callable[[], Reproduction]) -> Reproduction:
        with console.progress_bar() as bar:
            bar.add_task(paper, total=None)
            return experiment()

    examples = []
    for report in map(watched, PAPERS[paper]):
        interrupts.raise_if_pressed()
        examples += report.examples
        yield report
    if others and examples:
        yield watched(partial(beside_the_paper, f"{paper}-yours", examples, others))
    if paper == "shehu-gibali":
        yield watched(partial(shehu_gibali.sparse_recovery, others))
        sample = images.to_tensor(images.read_pages(images.SAMPLE)[0])
        yield watched(partial(shehu_gibali.deblurring, sample, others))


def _present(report: Reproduction, folder: results.Results) -> None:
    for table in report.tables:
        console.say(table.title)
        console.show_table(table.columns, table.rows)
    for remark in report.remarks:
        console.say(remark)
    console.say("")
    for stem, panels in report.charts.items():
        folder.draw(stem, chart(panels))
    if report.comparison is not None:
        for name, draw in FIGURES.items():
            folder.draw(f"shehu-gibali-figure-5-{name}", draw(report.comparison))
