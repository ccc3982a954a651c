"""`benchmark`: run one, or all of the paper's, and write tables and pictures."""

import os
import sys
from argparse import Namespace
from contextlib import ExitStack, redirect_stdout
from functools import partial

from safe_tuner.cli import words
from safe_tuner.cli.progress import progress
from safe_tuner.experiments.benchmarks import cluster, plots, real_logs, runner, speed, summary
from safe_tuner.experiments.benchmarks.catalogue import BENCHMARKS, PAPER
from safe_tuner.storage.text import write_text
from safe_tuner.study import checks

_LISTING = {name: entry.about for name, entry in BENCHMARKS.items()} | {
    "paper": f"all of: {', '.join(PAPER)}",
    "speed": "the time of one step, beside the peers that are installed",
    "real-logs": "a real oven, cart and heater: each run predicted from the others (needs --data)",
}


def benchmark(options: Namespace) -> None:
    if options.name is None:
        words.answer(options, _LISTING, *words.aligned(list(_LISTING.items())))
        return
    names = (
        PAPER if checks.known(options.name, _LISTING, "benchmark") == "paper" else [options.name]
    )
    for flag in ("seeds", "workers"):
        if getattr(options, flag) is not None:
            checks.whole(getattr(options, flag), f"--{flag}", least=1)
    failures: list[str] = []
    with ExitStack() as stack, redirect_stdout(sys.stderr if options.json else sys.stdout):
        backend: runner.Backend = partial(
            runner.in_processes, workers=options.workers or os.cpu_count() or 1
        )
        if options.scheduler:
            client = stack.enter_context(cluster.connect(options.scheduler))
            backend = partial(cluster.on_cluster, client=client)
            if not client.scheduler_info()["workers"]:
                print("The scheduler has no workers yet; waiting for some.", flush=True)
        own = {
            "speed": partial(speed.table, options.quick, options.only),
            "real-logs": partial(real_logs.table, options.data, options.only),
        }
        tables = {
            name: own[name]() if name in own else _run(name, options, backend, failures)
            for name in names
        }
    for name, table in tables.items():
        write_text(options.out / name / "summary.md", summary.markdown(table))
    lines = [f"\n{options.out / name}\n{summary.markdown(table)}" for name, table in tables.items()]
    words.answer(options, {"tables": tables, "failures": failures}, *lines)
    if failures:
        raise RuntimeError(f"{len(failures)} runs failed, and the others are stored. {failures[0]}")


def _run(
    name: str, options: Namespace, backend: runner.Backend, failures: list[str]
) -> list[dict[str, str]]:
    entry, runs, results = BENCHMARKS[name], runner.plan(name, options.seeds, options.quick), {}
    known = [*entry.cases, *entry.methods, *entry.groups]
    only = {checks.known(name, known, "case or method") for name in options.only}
    only |= {case for name in only for case in entry.groups.get(name, ())}
    cases, methods = (only & set(names) or names for names in (entry.cases, entry.methods))
    runs = [run for run in runs if run.case in cases and run.method in methods]
    with progress(len(runs)) as advance:
        for run, result in runner.collect(runs, options.out / name / "runs", backend):
            if isinstance(result, str):
                failures.append(f"{run.label}: {result}")
                print(f"warning: {failures[-1]}", file=sys.stderr)
            else:
                results[run] = result
            advance(run.label)
    if any("regret" in result for result in results.values()):
        plots.draw(entry, results, options.out / name / "plot.png")
    return summary.rows(entry, results)
