"""`deblur sparse`."""

import re
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Self

import torch

from deblur.cli import console, flags, results
from deblur.cli.results import SECTION, Results
from deblur.cli.solver_choice import Choice, choose_solvers
from deblur.experiments import summary
from deblur.experiments.procedure import STARTS, Procedure, named_dtype
from deblur.experiments.sparse import Signal, recover
from deblur.feasibility.solvers.registry import SOLVERS
from deblur.files import experiment as documents
from deblur.files import tables
from deblur.files.disk import prepare_folder
from deblur.files.results import Run
from deblur.files.section import Subsection, listed, section, stopping_rule
from deblur.ground.errors import InputError, require_choice
from deblur.plots.charts import chart

_SPARSITIES = (10, 20, 30)
_CURVES = {
    "objective": ("objective", "iterations", "The objective."),
    "error": ("relative_error", "iterations", "The relative error."),
    "error-time": ("relative_error", "seconds", "The relative error against time."),
    "step-norm": ("step_norm", "iterations", "The length of each step."),
}


@dataclass(frozen=True)
class SparseExperiment:
    """Every solver on every signal."""

    folder: Results
    choice: Choice
    procedure: Procedure
    signals: list[Signal]
    start: str
    dtype: torch.dtype

    @classmethod
    def of(cls, arguments: flags.Sparse, choice: Choice) -> Self:
        """With every argument checked."""
        if not choice.methods:
            raise InputError("sparse recovery needs a solver with no prior among the --solvers")
        if not (size := re.fullmatch(r"(\d{1,9})[x×](\d{1,9})", arguments.size)):
            raise InputError(f"--size {arguments.size}: write measurements by unknowns, as 120x512")
        cases = product(
            dict.fromkeys(arguments.sparsity or _SPARSITIES),
            dict.fromkeys(arguments.noise or [0.0]),
            results.seeds_of(arguments.seed, arguments.seeds),
        )
        return cls(
            Results(arguments.output, results.formats_of(arguments.formats)),
            choice,
            flags.filled(Procedure, arguments),
            [Signal(k, int(size[1]), int(size[2]), noise, seed) for k, noise, seed in cases],
            require_choice("start", arguments.start, STARTS),
            named_dtype(arguments.dtype),
        )

    @property
    def drawn(self) -> dict[Signal, str]:
        """The stem plots' files. Only the first seed's signals are drawn."""
        first = [each for each in self.signals if each.seed == self.signals[0].seed]
        return {each: f"signals-{n}" for n, each in enumerate(first, 1)}

    @property
    def outputs(self) -> list[Path]:
        """All but the section."""
        figures = [*_CURVES, *self.drawn.values(), *["sweep"] * bool(self.choice.points)]
        return self.folder.files([*tables.TABLES, "runs.csv", "curves.csv"], figures)

    def run(self) -> Subsection:
        """Write the tables and figures, and describe them."""
        folder, drawn, runs = self.folder, self.drawn, list[Run]()
        part = Subsection("Sparse recovery", self._text(), {"table.tex": "Sparse recovery."})
        prepare_folder(folder.path)
        for done, signal in enumerate(self.signals, 1):
            title = f"{done}/{len(self.signals)}"
            with results.watching(title, self.choice, self.procedure) as advance:
                found = recover(
                    signal,
                    self.choice.labelled,
                    self.procedure,
                    start=self.start,
                    dtype=self.dtype,
                    callback=advance,
                )
            runs += found.runs
            if signal in drawn:
                caption = f"The recovered signals: {signal.name}, noise {signal.noise:g}."
                folder.draw(drawn[signal], chart(found.stems()), part, caption)
        results.show(summaries := summary.summaries(runs))
        folder.write("runs.csv", documents.runs_csv(runs))
        folder.write("curves.csv", documents.curves_csv(runs))
        folder.write_tables(summaries)
        for stem, (quantity, against, caption) in _CURVES.items():
            folder.draw(stem, chart(summary.curves(runs, quantity, against)), part, caption)
        if points := self.choice.points:
            folder.draw(
                "sweep", chart(summary.sweep(runs, points)), part, "The parameters' effect."
            )
        results.warn_of_runs(runs, self.procedure)
        return part

    def _text(self) -> str:
        first, rule = self.signals[0], self.procedure
        counts, noises, seeds = (
            list(dict.fromkeys(getattr(each, name) for each in self.signals))
            for name in ("nonzeros", "noise", "seed")
        )
        return (
            rf"The matrix $A$ is ${first.rows} \times {first.columns}$, with standard normal "
            f"entries. The signal $x^*$ has $K$ = {listed(counts)} nonzero entries, uniform in "
            f"$[-2, 2]$, and $b = Ax^* + e$, for Gaussian noise $e$ of deviation {listed(noises)}. "
            r"We take $C = \{x : \|x\|_1 \le \|x^*\|_1\}$ and $Q = \{y : \|y - b\| \le \|e\|\}$. "
            f"The start is {self.start}, and the arithmetic {str(self.dtype).partition('.')[2]}. "
            + f"The table gives means and standard deviations over {len(seeds)} draws. "
            * (len(seeds) > 1)
            + stopping_rule(rule.iterations, rule.tolerance, rule.criterion)
        )


def run(arguments: flags.Sparse) -> None:
    """Check everything, then run each case and write the results."""
    names = [
        ",".join(SOLVERS) if name.strip() == "all" else name
        for name in ",".join(arguments.solvers or flags.SPARSE_SOLVERS).split(",")
    ]
    choice = choose_solvers(names, arguments.parameters or [], arguments.labels or [])
    if others := [name for name in choice.methods if name not in choice.plain().methods]:
        raise InputError(f"{others[0]} is for images; name the papers' solvers or your own, alone")
    experiment = SparseExperiment.of(arguments, choice)
    folder, outputs = experiment.folder, [*experiment.outputs, arguments.output / SECTION]
    folder.claim(outputs, choice.files, arguments.overwrite)
    folder.write(SECTION, section({"": experiment.run()}))
    folder.warn_of_leftovers(outputs)
    console.say(f"Tables, figures and {SECTION} are in {arguments.output}")
