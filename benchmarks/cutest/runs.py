"""What is recorded of a run, and the file that keeps one run on each line."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import NamedTuple

from benchmarks.cutest.scoring import Score

FORMAT = 1


class Job(NamedTuple):
    """One solver on one problem, from its own start or from one perturbed with `seed`."""

    problem: str
    solver: str
    seed: int | None = None


@dataclass(frozen=True)
class Outcome:
    """A solver's own account of its run. Times are seconds of CPU.

    `products` counts Hessian-vector products, and a dense Hessian as one for each variable.
    """

    status: str
    success: bool = False
    steps: int = 0
    values: int = 0
    gradients: int = 0
    products: int = 0
    seconds: float = 0.0
    compile_seconds: float = 0.0

    @property
    def evaluations(self) -> int:
        return self.values + self.gradients + self.products


@dataclass(frozen=True)
class Run:
    """A finished job. It holds measurements and no verdict, since `best_f` may yet improve."""

    job: Job
    outcome: Outcome
    score: Score = field(default_factory=Score)


def append(folder: Path, run: Run) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    record = {"format": FORMAT, **asdict(run), "job": run.job._asdict()}
    with (folder / "cutest.jsonl").open("ab+") as file:
        # A kill can leave half a line, which must not swallow this one.
        file.seek(max(file.tell() - 1, 0))
        separator = "" if file.read(1) in (b"", b"\n") else "\n"
        file.write(f"{separator}{json.dumps(record)}\n".encode())


def read(folder: Path) -> dict[Job, Run]:
    """Return the latest run of each job. Half-written lines and other formats count as not run."""
    path = folder / "cutest.jsonl"
    runs = {}
    for line in path.read_bytes().splitlines() if path.exists() else []:
        try:
            record = json.loads(line)
        except json.JSONDecodeError:
            continue
        if record.get("format") == FORMAT:
            job = Job(**record["job"])
            runs[job] = Run(job, Outcome(**record["outcome"]), Score(**record["score"]))
    return runs
