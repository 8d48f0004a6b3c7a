"""What the commands that run experiments share: their folder, tables and figures."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from deblur.cli import console, interrupts
from deblur.cli.solver_choice import Choice, locating_errors
from deblur.experiments.procedure import Callback, Procedure
from deblur.files import tables
from deblur.files.comparison import is_results_folder
from deblur.files.disk import atomic_write, prepare_folder, protect_inputs, require_free
from deblur.files.results import Run, Summary
from deblur.files.section import Subsection
from deblur.ground.errors import require_choice
from deblur.plots.style import save_figure

SECTION = "experiments.tex"
_FORMATS = ("png", "pdf", "svg")
_OURS = (
    *("metrics.json", "degraded.png", "restored-*.png", "pictures/*/*.png", "tables/*.tex"),
    *("images.csv", "differences.csv", "curves.csv", "sparse/runs.csv"),
)
_OUR_FIGURES = (
    "comparison",
    "snr*",
    "step-norm*",
    "sweep",
    "montage*",
    "objective",
    "error*",
    "criterion*",
    "signals*",
)


@dataclass(frozen=True)
class Results:
    """A folder, and the formats of the figures in it."""

    path: Path
    formats: Sequence[str]

    def files(self, names: Iterable[str], figures: Iterable[str]) -> list[Path]:
        """Those of these names, and of these figures' stems."""
        drawn = [f"{stem}.{kind}" for stem in figures for kind in self.formats]
        return [self.path / name for name in (*names, *drawn)]

    def claim(self, outputs: list[Path], inputs: list[Path], overwrite: bool) -> None:
        """Running again into the same folder is how experiments are repeated."""
        protect_inputs(inputs, outputs)
        is_repeat = overwrite or is_results_folder(self.path)
        for path in outputs:
            require_free(path, is_repeat)
        prepare_folder(self.path)

    def write(self, name: str, data: bytes) -> None:
        """Atomically."""
        prepare_folder((self.path / name).parent)
        with atomic_write(self.path / name) as file:
            file.write(data)

    def write_tables(self, summaries: Sequence[Summary]) -> None:
        """As CSV, Markdown and LaTeX."""
        for name, form in tables.TABLES.items():
            self.write(name, form(summaries))

    def draw(
        self, stem: str, figure: Figure, part: Subsection | None = None, caption: str = ""
    ) -> None:
        """With a caption, it joins that `part` of the section, in a format that pdfLaTeX takes."""
        for kind in self.formats:
            save_figure(figure, self.path / f"{stem}.{kind}")
        usable = [kind for kind in ("pdf", "png") if kind in self.formats]
        if part and caption and usable:
            part.figures[f"{stem}.{usable[0]}"] = caption, figure.get_figwidth()

    def warn_of_leftovers(self, outputs: list[Path]) -> None:
        """They would pass for this experiment's."""
        patterns = [*_OURS, *(f"{stem}.{kind}" for stem in _OUR_FIGURES for kind in _FORMATS)]
        found = [path for pattern in patterns for path in sorted(self.path.glob(pattern))]
        own = set(outputs)
        if left := [str(path.relative_to(self.path)) for path in found if path not in own]:
            more = f" and {len(left) - 1} more" if left[1:] else ""
            console.warn(f"{self.path} still holds {left[0]}{more} from an earlier comparison")


def formats_of(given: list[str] | None) -> list[str]:
    """From ``--format``."""
    return [require_choice("format", each, _FORMATS) for each in dict.fromkeys(given or ["png"])]


def seeds_of(given: list[int] | None, count: int) -> list[int]:
    """From ``--seed`` and ``--seeds``."""
    return list(dict.fromkeys(first + n for first in given or [0] for n in range(count)))


@contextmanager
def watching(title: str, choice: Choice, procedure: Procedure) -> Iterator[Callback]:
    """A bar for one case's methods, and one line for an error in a user's."""
    order = list(choice.labelled)
    with console.progress_bar() as bar, locating_errors(choice.files):
        task = bar.add_task("", total=len(order))

        def advance(label: str, iteration: int) -> None:
            interrupts.raise_if_pressed()
            share = order.index(label) + iteration / procedure.iterations
            bar.update(task, description=console.plain(f"{title} {label}"), completed=share)

        yield advance


def show(summaries: Sequence[Summary]) -> None:
    """Print the table."""
    console.show_table(tables.columns_of(summaries), tables.rows_of(summaries))


def warn_of_runs(runs: Sequence[Run], procedure: Procedure) -> None:
    """Those whose figures do not mean what the others' do."""
    for name, count in Counter(r.method for r in runs if r.stop_reason == "diverged").items():
        console.warn(f"{name} diverged in {count} of its runs; its last finite iterate is scored")
    if missed := sum(run.has_missed and run.stop_reason != "diverged" for run in runs):
        console.say(
            f"{missed} of {len(runs)} runs, marked >, ended before their {procedure.criterion} "
            f"was within {procedure.tolerance:g}"
        )
