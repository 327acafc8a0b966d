"""Run jaxtr's methods and their peers on CUTEst, and score every answer independently."""

import argparse
import sys
from pathlib import Path

from tqdm import tqdm

from benchmarks.cutest import catalogue, runs, solvers, worker
from benchmarks.cutest.catalogue import Entry
from benchmarks.cutest.overview import publish_overview, publish_single
from benchmarks.cutest.runs import Job, Run
from benchmarks.cutest.scoreboard import Scoreboard
from benchmarks.report import DOCS
from benchmarks.timing import pin_to_one_core

# One problem from each suite, since compiling takes most of the time.
QUICK = ["BEALE", "DIXMAANB", "HS38", "BT2", "HS71"]


def main(arguments: list[str] | None = None) -> int:
    parser = _parser()
    options = parser.parse_args(arguments)
    suites = options.suites or solvers.SUITES
    if unknown := set(suites) - set(solvers.SUITES):
        parser.error(f"Unknown suite {unknown.pop()!r}. Choose from {', '.join(solvers.SUITES)}.")
    names = options.only or (QUICK if options.quick else None)
    default_solvers = (
        ["auto"] if options.quick else ["auto", *solvers.DEFAULTS, "peers", "ablation"]
    )
    try:
        chosen = solvers.expand(options.solvers or default_solvers)
        entries = catalogue.entries(options.runs, names)
    except (ValueError, OSError) as error:
        parser.error(str(error))

    jobs = [
        Job(entry.problem, name, options.perturb)
        for suite in suites
        for entry in entries
        for name, solver in chosen.items()
        if entry.suite == suite and suite in solver.suites
    ]
    if not jobs:
        parser.error("None of these solvers runs on these suites and problems.")
    stored = {} if options.quick else runs.read(options.runs)
    pending = [] if options.report else _pending(jobs, stored, entries, options)
    with tqdm(total=len(jobs), initial=len(jobs) - len(pending), unit="run") as bar:
        for run in worker.run_all(pending, options.limit):
            stored[run.job] = run
            if not options.quick:
                runs.append(options.runs, run)
            bar.set_postfix_str(f"{run.job.problem} {run.job.solver}", refresh=False)
            bar.update()

    missed = False
    for suite in suites:
        board = Scoreboard(suite, options.perturb, entries, stored)
        if not board.runs:
            continue
        failures = board.failures(chosen)
        missed |= any(board.count(name) < len(board.problems) for name in board.runs)
        sections = [f"\n## {board.name}", board.table(), board.ablation(), failures]
        if solvers.SINGLE in board.runs:
            sections.append(f"In float32, {board.count(solvers.SINGLE)} are solved.")
        print("\n\n".join(filter(None, sections)), flush=True)
        has_place_in_docs = names is None and (options.perturb is None or suite == "small")
        if options.publish and has_place_in_docs:
            board.publish(DOCS)
    if options.publish and names is None and options.perturb is None:
        boards = [Scoreboard(suite, None, entries, stored) for suite in solvers.SUITES]
        publish_overview(boards, DOCS)
        publish_single(boards, DOCS)
    return int(options.quick and missed)


def _pending(
    jobs: list[Job], stored: dict[Job, Run], entries: list[Entry], options: argparse.Namespace
) -> list[Job]:
    if options.failed:
        best = catalogue.best_values(entries, stored.values())
        return [
            job
            for job in jobs
            if job in stored and not stored[job].score.solved(best.get(job.problem))
        ]
    return [job for job in jobs if options.redo or job not in stored]


def _parser() -> argparse.ArgumentParser:
    def names(text: str) -> list[str]:
        return list(dict.fromkeys(text.split(",")))

    def seed(text: str) -> int:
        if int(text) < 0:
            raise argparse.ArgumentTypeError("must not be negative")
        return int(text)

    def seconds(text: str) -> float:
        if not 0 < float(text) < 1e9:
            raise argparse.ArgumentTypeError("must be positive and finite")
        return float(text)

    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.cutest",
        description=__doc__,
        epilog=f"{catalogue.CSV_VARIABLE} may name a CSV with the columns suite, problem, best_f.",
    )
    add = parser.add_argument
    add("suites", nargs="*", help=f"any of {', '.join(solvers.SUITES)} (default: all)")
    add(
        "--solvers", type=names, metavar="A,B", help="default: auto,defaults,float32,peers,ablation"
    )
    add("--only", type=names, metavar="A,B", help="these problems, leaving the docs alone")
    add("--perturb", type=seed, metavar="SEED", help="move each coordinate by about a fifth")
    add("--limit", type=seconds, default=900.0, help="wall-clock seconds for a run (default: 900)")
    add("--runs", type=Path, default=Path(__file__).parents[1] / "runs", metavar="DIR")
    add("--no-publish", dest="publish", action="store_false", help="leave the docs alone")
    mode = parser.add_mutually_exclusive_group().add_argument
    mode("--redo", action="store_true", help="run again what is stored")
    mode("--failed", action="store_true", help="run again only what is stored as unsolved")
    mode("--report", action="store_true", help="run nothing, and report what is stored")
    mode("--quick", action="store_true", help="a few problems; store nothing; exit 1 on a miss")
    return parser


if __name__ == "__main__":
    # On more cores, the threads that serve each call would add to the solvers' CPU time.
    pin_to_one_core()
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        sys.exit("Interrupted. Finished runs are stored, and are skipped unless you pass --redo.")
