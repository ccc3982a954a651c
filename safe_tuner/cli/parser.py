"""The verbs and their flags. Nothing heavy is imported here."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from safe_tuner import __version__
from safe_tuner.experiments.tasks import built_in
from safe_tuner.study.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        # argparse takes no further NAME=VALUE once a flag has come between them.
        options, rest = self.parse_known_args(args, namespace)
        if rest and (
            not hasattr(options, "metrics") or any(word.startswith("--") for word in rest)
        ):
            self.error(f"unrecognized arguments: {' '.join(rest)}")
        if rest:
            options.metrics += rest
        return options


def build_parser() -> argparse.ArgumentParser:
    tasks = "built-in tasks:\n" + "".join(
        f"  {name:13}{about}\n" for name, about in built_in().items()
    )
    style: dict[str, Any] = {
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,
    }
    parser = _Parser(
        "safe-tuner", description="Tune a controller's gains safely.", epilog=tasks, **style
    )
    parser.add_argument("--version", action="version", version=__version__)
    verbs = parser.add_subparsers(required=True, metavar="VERB")

    def verb(name: str, handler: str, about: str, *, study: bool = True, **more: Any) -> Any:
        sub = verbs.add_parser(name, help=about, description=about, **style, **more)
        sub.set_defaults(handler=handler)
        if study:
            sub.add_argument("directory", type=Path, metavar="DIR", help="the study's folder")
        sub.add_argument("--json", action="store_true", help="answer with one JSON object")
        return sub

    _add_suggest_flags(
        verb("suggest", "suggest:suggest", "give better gains from one log of a loop", study=False)
    )
    _add_serve_flags(verb("serve", "serve:serve", "open a page for a study", study=False))
    run = verb(
        "run", "drive:run", "tune a simulated task, or drive a rig", study=False, epilog=tasks
    )
    _add_run_flags(run)

    init = verb("init", "rig:init", "begin a study from a task file")
    init.add_argument("task", metavar="TASK", help="a TOML file, or a built-in task")
    _add_definition_flags(init)

    ask = verb("ask", "rig:ask", "give the next gains; asking again gives the same trial")
    best = verb("best", "rig:best", "give the best gains, with intervals")
    plant = verb("plant", "rig:plant", "show the model of the plant that the logs give")
    for sub in (ask, best, plant, run):
        sub.add_argument(
            "--context",
            action="append",
            default=[],
            metavar="NAME=VALUE",
            help="a condition that you set",
        )

    for sub in (ask, best):
        _add_output_flags(sub)

    tell = verb("tell", "rig:tell", "record a trial's result")
    tell.add_argument(
        "metrics",
        nargs="*",
        metavar="NAME=VALUE",
        help="or one JSON object; - reads it from standard input",
    )
    tell.add_argument("--trial", type=int, metavar="N", help="by default the open trial")
    tell.add_argument("--failed", action="store_true", help="the trial crashed")
    tell.add_argument("--aborted", action="store_true", help="a guard cut the trial short")
    tell.add_argument(
        "--noise", action="append", default=[], metavar="NAME=SD", help="of this reading"
    )
    tell.add_argument(
        "--log",
        type=Path,
        metavar="FILE",
        help="its recording, to compute them from; - reads it from standard input",
    )
    tell.add_argument(
        "--window", type=float, nargs=2, metavar=("FROM", "TO"), help="its seconds in the log"
    )
    tell.add_argument(
        "--step", type=int, metavar="N", help="the log's set-point step that began it"
    )
    withdraw = verb(
        "withdraw", "rig:withdraw", "take back a mistyped result; it stays in the record"
    )
    withdraw.add_argument("trial", type=int, metavar="N")
    restart = verb(
        "restart", "rig:restart", "go on after the plant has changed; older trials are not trusted"
    )
    restart.add_argument(
        "--start",
        action="extend",
        nargs="+",
        default=[],
        metavar="NAME=VALUE",
        help="gains that are safe now; by default the start so far",
    )
    amend = verb("amend", "rig:amend", "change a limit or a range; all trials are judged anew")
    for flag, form, about in [
        ("--limit", "NAME=LOW:HIGH", "an end that is left out stays; or NAME=never, NAME=always"),
        ("--drop", "NAME", "drop the limit on this metric or margin"),
        ("--range", "NAME=LOW:HIGH", "of a gain; NAME=LOW:HIGH:STEP sets its step too"),
        ("--fix", "NAME=VALUE", "hold a gain at this value"),
        ("--free", "NAME", "tune a fixed gain again"),
        ("--start", "NAME=VALUE", "further gains that are known to be safe"),
    ]:
        amend.add_argument(flag, action="extend", nargs="+", default=[], metavar=form, help=about)
    amend.add_argument(
        "--new-metric", action="store_true", help="a limit is on a metric that no trial has told"
    )
    for sub in (tell, withdraw, restart, amend):
        sub.add_argument("--note", default="", help="kept in the record")

    verb("status", "records:status", "say where the study stands")
    load = verb("import", "records:import_trials", "add past trials from a CSV, TSV or xlsx file")
    _add_table_flags(load)
    _add_table_flags(
        verb("import-logs", "recordings:import_logs", "add the old recordings that a table lists")
    )
    export = verb("export", "records:export", "write the trials as CSV, or a .tsv or .xlsx file")
    export.add_argument(
        "file", type=Path, nargs="?", metavar="FILE", help="by default standard output"
    )
    export.add_argument("--all", action="store_true", help="also open and withdrawn trials")
    export.add_argument("--force", action="store_true", help="replace FILE if it exists")
    verb(
        "report",
        "rig:report",
        "write report.html, trials.csv, summary.json and a TensorBoard picture",
    )

    _add_benchmark_flags(verb("benchmark", "benchmark:benchmark", "run a benchmark", study=False))
    return parser


def _add_suggest_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "log", type=Path, metavar="LOG", help="a step of the set-point; - reads standard input"
    )
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="for the study; by default a new folder in runs/"
    )
    limits = parser.add_argument_group("limits")
    for flag, form, about in [
        ("--overshoot", "PERCENT", "the most, in per cent of the step (10)"),
        ("--peak-sensitivity", "MS", "the most (2); less is more robust"),
        ("--noise-rise", "FACTOR", "by which the action's noise may grow (2)"),
    ]:
        limits.add_argument(flag, type=float, metavar=form, help=about)
    law = parser.add_argument_group("the controller, where the log does not show it")
    law.add_argument("--preset", metavar="NAME", help="such as arduino, for its names and units")
    law.add_argument(
        "--gains", action="extend", nargs="+", default=[], metavar="NAME=VALUE", help="that ran"
    )
    law.add_argument(
        "--action-range", type=float, nargs=2, metavar=("LOW", "HIGH"), help="of the actuator"
    )
    law.add_argument(
        "--controller-period", type=float, metavar="SECONDS", help="if it is not the logger's"
    )
    log = parser.add_argument_group("the log, where it leaves a doubt")
    for flag, about in [
        ("--time", "a heading, or a column's number from 1"),
        ("--setpoint", "likewise"),
        ("--measurement", "likewise"),
        ("--action", "likewise, or none if it is not logged"),
    ]:
        log.add_argument(flag, metavar="COLUMN", help=about)
    log.add_argument(
        "--setpoint-value", type=float, metavar="VALUE", help="a constant that is not logged"
    )
    log.add_argument("--period", type=float, metavar="SECONDS", help="between rows without times")
    log.add_argument("--time-unit", metavar="UNIT", help="s, ms, us, ns, min, h or days")
    log.add_argument("--time-format", metavar="PATTERN", help="that of strptime, for dates")
    log.add_argument(
        "--window", type=float, nargs=2, metavar=("FROM", "TO"), help="the seconds to learn from"
    )
    _add_writing_flags(log)


def _add_serve_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "directory",
        type=Path,
        nargs="?",
        metavar="DIR",
        help="a study's folder, or one to begin in; by default a new one in runs/",
    )
    parser.add_argument("--port", type=int, default=0, help="by default a free one")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")


def _add_table_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE")
    parser.add_argument(
        "--column",
        action="append",
        default=[],
        metavar="NAME=HEADING",
        help="where the file has another heading",
    )
    _add_writing_flags(parser)


def _add_writing_flags(parser: Any) -> None:
    parser.add_argument(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help=". or , where the file leaves it in doubt",
    )
    parser.add_argument("--encoding", help="a code page other than Windows-1252, such as cp1251")
    parser.add_argument("--sheet", metavar="NAME", help="where several sheets of a workbook fit")


def _add_output_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--format", choices=["ros2", "shell"], help="a ROS 2 parameter file, or lines for eval"
    )
    parser.add_argument("--node", help="the ROS 2 node that gets the gains; by default every node")
    parser.add_argument("--out", type=Path, metavar="FILE", help="write that format to a file")
    parser.add_argument("--force", action="store_true", help="replace FILE whatever it holds")


def _add_definition_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, metavar="S", help="by default the task's, or 0")
    parser.add_argument(
        "--method",
        metavar="M",
        help="ise-bo (default), ise, mes-safe, safeopt, stageopt or uncertainty",
    )
    parser.add_argument(
        "--lines", type=int, metavar="N", help="search N random lines a step (LineBO)"
    )
    parser.add_argument(
        "--explore",
        action=argparse.BooleanOptionalAction,
        help="once the best is found, go on growing the safe set",
    )
    parser.add_argument("--no-twin", action="store_true", help="leave out the task's twins")


def _add_run_flags(run: argparse.ArgumentParser) -> None:
    run.add_argument(
        "task", metavar="TASK", help="a built-in task, a TOML file, or a folder that suggest wrote"
    )
    run.add_argument(
        "--trials",
        type=int,
        metavar="N",
        help="in all, counting those of a resumed run; by default the task's number, or 40, or "
        "fewer once nothing is left to do",
    )
    run.add_argument(
        "--out",
        type=Path,
        metavar="DIR",
        help="a run there is resumed; by default a new folder in runs/, for a rig runs/TASK",
    )
    _add_definition_flags(run)
    run.add_argument(
        "--confirm", action="store_true", help="on a rig, wait for a yes before each trial"
    )
    run.add_argument(
        "--watchdog",
        action=argparse.BooleanOptionalAction,
        help="guard each episode with the task's trip levels",
    )
    run.add_argument(
        "--no-stability-margin",
        action="store_true",
        help="leave out the task's [stability] constraint",
    )
    run.add_argument(
        "--stop-when-converged", action="store_true", help="end once nothing is left to gain"
    )
    run.add_argument("--no-tensorboard", action="store_true", help="write no events")
    run.add_argument("--no-report", action="store_true", help="write no report.html")


def _add_benchmark_flags(benchmark: argparse.ArgumentParser) -> None:
    benchmark.add_argument(
        "name", nargs="?", metavar="NAME", help="without it, the benchmarks are listed"
    )
    benchmark.add_argument(
        "--quick", action="store_true", help="a size that only shows that it runs"
    )
    benchmark.add_argument(
        "--seeds", type=int, metavar="N", help="by default the benchmark's own count"
    )
    benchmark.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="NAME",
        help="only this case, group or method",
    )
    benchmark.add_argument(
        "--data", type=Path, metavar="DIR", help="for real-logs: the folder that holds the clones"
    )
    benchmark.add_argument(
        "--workers", type=int, metavar="N", help="local processes; by default one a core"
    )
    benchmark.add_argument(
        "--scheduler", metavar="ADDRESS", help="send the runs to this Dask scheduler"
    )
    benchmark.add_argument(
        "--out",
        type=Path,
        default=Path("runs/benchmarks"),
        metavar="DIR",
        help="finished runs there are reused",
    )
