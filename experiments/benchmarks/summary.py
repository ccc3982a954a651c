"""A benchmark's results as rows of figures."""

from collections.abc import Mapping, Sequence

import numpy as np

from safe_tuner.experiments.benchmarks.benchmark import Benchmark, Run
from safe_tuner.models.space import Array
from safe_tuner.study.document import Document

Results = Mapping[Run, Document]


def select(results: Results, cases: Sequence[str], method: str) -> list[Document]:
    runs = sorted(run for run in results if run.case in cases and run.method == method)
    return [results[run] for run in runs]


def mean_and_error(values: Array) -> tuple[Array, Array]:
    """Over the first axis, with the standard error of that mean."""
    return values.mean(axis=0), values.std(axis=0) / np.sqrt(max(len(values) - 1, 1))


def rows(benchmark: Benchmark, results: Results) -> list[dict[str, str]]:
    singly = {} if benchmark.figures else {case: [case] for case in benchmark.cases}
    labelled = singly | dict(benchmark.groups)
    return [
        {"case": label, "method": method} | _figures(benchmark, chosen, pooled=len(cases) > 1)
        for label, cases in labelled.items()
        for method in benchmark.methods
        if (chosen := select(results, cases, method))
    ]


def markdown(table: Sequence[Mapping[str, str]]) -> str:
    columns = list(dict.fromkeys(name for row in table for name in row))
    lines = [columns, ["---"] * len(columns), *([row.get(c, "") for c in columns] for row in table)]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def _figures(benchmark: Benchmark, runs: Sequence[Document], pooled: bool) -> dict[str, str]:
    if benchmark.figures:
        return benchmark.figures(runs)

    def column(name: str) -> Array:
        return np.array([run[name] for run in runs])

    trials, violations = column("trials").sum(), column("violations").sum()
    figures = {
        "runs": str(len(runs)),
        "violations": f"{violations} ({violations / trials:.2%})",
        "studies with one": str((column("violations") > 0).sum()),
        "aborted, failed": f"{column('aborted').sum()}, {column('failed').sum()}",
        "gap closed": f"{column('gap_closed').mean():.3f}",
    }
    if not pooled:  # Regrets of different plants have different units.
        regret = column("regret")
        for trial in [*(t for t in benchmark.regret_at if t < regret.shape[1]), regret.shape[1]]:
            mean, error = mean_and_error(regret[:, trial - 1])
            name = "final regret" if trial == regret.shape[1] else f"regret at {trial}"
            figures[name] = (
                f"{mean:.3g} ± {error:.2g} (median {np.median(regret[:, trial - 1]):.3g})"
            )
    if "expected_violations" in runs[0]:
        figures["model's own risk"] = f"{column('expected_violations').sum() / trials:.2%}"
    if "certified" in runs[0]:
        figures["certified"] = f"{column('certified').mean():.1%}"
        figures["of these unsafe"] = f"{column('wrongly_certified').mean():.2%}"
    figures |= {
        name: str(column(name).sum())
        for name in ("falls", "runaways", "far optima")
        if name in runs[0]
    }
    if stopped := sum(bool(run["stopped"]) for run in runs):
        figures["stopped early"] = str(stopped)
    return figures
