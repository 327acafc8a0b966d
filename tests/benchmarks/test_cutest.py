"""The scoreboard: its problems, its scoring rule, its peers and its bookkeeping."""

import importlib.util
import math
import shutil

import jax.numpy as jnp
import numpy as np
import pytest

# Importing sif2jax takes minutes, so it is only looked for.
if importlib.util.find_spec("sif2jax") is None:
    pytest.skip("the benchmarks extra is not installed", allow_module_level=True)

from benchmarks.cutest import catalogue, runs, solvers, worker
from benchmarks.cutest.__main__ import main
from benchmarks.cutest.catalogue import Entry
from benchmarks.cutest.overview import publish_overview, publish_single
from benchmarks.cutest.problems import Problem, load
from benchmarks.cutest.runs import Job, Outcome, Run
from benchmarks.cutest.scoreboard import Scoreboard
from benchmarks.cutest.scoring import Score, score
from benchmarks.report import DOCS

# Hock and Schittkowski's (1981) minimum of their problem 71.
HS71_MINIMUM = 17.0140173
OPTIMAL, FAR = Score(0.0, 0.0, 0.0), Score(1.0, 0.0, 1.0)


@pytest.fixture(autouse=True)
def no_problem_list(monkeypatch):
    monkeypatch.delenv(catalogue.CSV_VARIABLE, raising=False)


def test_a_problem_arrives_in_jaxtr_conventions():
    problem, x = load("HS71"), np.array([1.0, 2.0, 3.0, 4.0])
    assert problem.suite == "general"
    assert problem.fun(x) == 4 * 6 + 3
    np.testing.assert_array_equal(problem.eq(x), [30 - 40])
    np.testing.assert_array_equal(problem.ineq(x), [24 - 25])
    np.testing.assert_array_equal(problem.bounds, [[1] * 4, [5] * 4])


def test_problems_are_discovered_by_kind_and_size(tmp_path, monkeypatch):
    suites = {"BEALE": "small", "BT2": "equality", "DIXMAANB": "large", "HS38": "bounded"}
    monkeypatch.setattr(catalogue, "modules", lambda: [*suites, "BDEXP"])
    assert catalogue.entries(tmp_path) == [Entry(suite, name) for name, suite in suites.items()]


def test_a_perturbed_start_is_seeded_and_moves_by_a_fifth():
    problem = Problem("FLAT", jnp.sum, np.full(10_000, 5.0))
    np.testing.assert_array_equal(problem.start(0), problem.start(0))
    assert not np.array_equal(problem.start(0), problem.start(1))
    assert np.std(problem.start(0)) == pytest.approx(1.0, rel=0.05)


def test_the_gradient_is_projected_onto_the_bounds():
    problem = Problem("SLOPE", jnp.sum, np.zeros(1), (np.zeros(1), np.ones(1)))
    assert score(problem, [0.0]) == Score(0.0, 0.0, 0.0)
    assert score(problem, [1.0]) == Score(1.0, 0.0, 1.0)
    assert not score(problem, [-1e-5]).solved(best_f=0.0)
    assert not score(problem, [np.nan]).solved(best_f=0.0)


def test_a_large_point_does_not_hide_its_gradient():
    assert score(Problem("SLOPE", jnp.sum, np.zeros(1)), [-1e20]).optimality == 1


def test_multipliers_need_the_right_sign_and_an_active_constraint():
    problem = Problem("DISC", jnp.sum, np.zeros(2), ineq=lambda x: jnp.array([2 - x @ x]))
    assert score(problem, [-1.0, -1.0]).optimality < 1e-14
    assert score(problem, [1.0, 1.0]).optimality == pytest.approx(1)
    # Inside, λ = 2 / (2 + 1.5²) minimises 2 (1 − λ)² + (1.5 λ)².
    assert score(problem, [-0.5, -0.5]).optimality == pytest.approx(1.5 * 2 / 4.25)


def test_repeated_equalities_take_multipliers_of_either_sign():
    problem = Problem("CIRCLE", jnp.sum, np.zeros(2), eq=lambda x: jnp.full(3, 2 - x @ x))
    assert score(problem, [1.0, 1.0]).solved()
    assert score(problem, [-1.0, -1.0]).solved()
    assert score(problem, [0.0, 0.0]).violation == 2


@pytest.mark.parametrize(
    ("measured", "best_f", "solved"),
    [
        (Score(100 + 0.9e-6, 0, 1), 100, True),
        (Score(100 + 1.1e-6, 0, 1), 100, False),
        (Score(100 + 0.9e-4, 0, 1, constrained=True), 100, True),
        (Score(100 + 1.1e-4, 0, 1, constrained=True), 100, False),
        (Score(1, 0, 5e-6), None, False),
        (Score(1, 0, 5e-6, constrained=True), None, True),
        (Score(1, math.nan, 0), 1, False),
        (Score(-math.inf, 0, 0), 0, False),
    ],
)
def test_the_scoring_rule(measured, best_f, solved):
    assert measured.solved(best_f) == solved


@pytest.mark.parametrize("name", solvers.expand(["peers"]))
@pytest.mark.usefixtures("standard_promotion")
def test_each_peer_reaches_a_known_minimum(name):
    constrained = "general" in solvers.find(name).suites
    problem, minimum = ("HS71", HS71_MINIMUM) if constrained else ("BEALE", 0.0)
    run = worker.run_job(Job(problem, name))
    assert run.score.value == pytest.approx(minimum, abs=1e-4), run.outcome.status
    assert 0 < run.outcome.steps <= run.outcome.evaluations


def test_a_spent_budget_keeps_the_last_iterate(monkeypatch):
    monkeypatch.setattr("benchmarks.cutest.host_solvers.MAX_EVALUATIONS", 5)
    run, problem = worker.run_job(Job("BEALE", "scipy.BFGS")), load("BEALE")
    assert (run.outcome.success, run.outcome.values) == (False, 5)
    assert run.score.value < problem.fun(problem.x0)


def test_a_run_past_its_limit_is_recorded():
    (run,) = worker.run_all([Job("BEALE", "optax.lbfgs")], limit=0.01)
    assert run.outcome.status == worker.TIMEOUT
    assert not run.score.solved(best_f=0.0)


def test_the_latest_whole_line_of_this_format_is_read(tmp_path):
    job = Job("BEALE", "auto", 3)
    runs.append(tmp_path, Run(job, Outcome("first"), OPTIMAL))
    with (tmp_path / "cutest.jsonl").open("a") as file:
        file.write('{"format": 0}\n{"format": 1, "jo')
    runs.append(tmp_path, Run(job, Outcome("second")))
    assert runs.read(tmp_path) == {job: Run(job, Outcome("second"))}


def test_the_best_value_is_listed_or_the_lowest_feasible_one_of_several_solvers():
    lone = [Run(Job("A", "auto"), Outcome(""), FAR)]
    both = [*lone, Run(Job("A", "ipopt"), Outcome(""), Score(-5.0, 1.0, 0.0))]
    assert catalogue.best_values([Entry("small", "A")], lone) == {}
    assert catalogue.best_values([Entry("small", "A")], both) == {"A": 1.0}
    assert catalogue.best_values([Entry("small", "A", 2.0)], both) == {"A": 2.0}


@pytest.fixture
def board():
    return scoreboard_of(
        {"dense": [1, 4, 9], "no-horizon": [3, 12, 27], "scipy.trust-exact": [8, 2, None]}
    )


def scoreboard_of(steps):
    stored = [
        Run(Job(problem, solver), Outcome("done", True, count or 7, 1), OPTIMAL if count else FAR)
        for solver, counts in steps.items()
        for problem, count in zip("ABC", counts, strict=True)
    ]
    entries = [Entry("small", problem, 0.0) for problem in "ABC"]
    return Scoreboard("small", None, entries, {run.job: run for run in stored})


def test_the_tables_count_false_successes_and_compare_on_shared_problems(board):
    assert "| scipy.trust-exact | 2 | 1 | 0 | 2 | 1 |" in board.table()
    assert "| C | FALSE SUCCESS" in board.failures(["scipy.trust-exact"])
    assert "| no-horizon | 3 | 3 | 1 |" in board.ablation()
    assert "2 problems that both solve, the dense path takes 0.50 times" in board.ablation()


def test_the_defaults_are_compared_where_both_solve_and_summed_on_the_front_page(tmp_path):
    found = {
        "auto": [(True, 2, OPTIMAL), (True, 100, OPTIMAL), (False, 9, FAR)],
        "defaults": [(False, 6, OPTIMAL), (True, 1, FAR), (True, 50, OPTIMAL)],
        "ipopt": [(True, 1, OPTIMAL)] * 3,
    }
    stored = {
        (job := Job(problem, solver)): Run(job, Outcome("", success, steps), measured)
        for solver, each in found.items()
        for problem, (success, steps, measured) in zip("ABC", each, strict=True)
    }
    board, other = (
        Scoreboard(suite, None, [Entry(suite, name, 0.0) for name in "ABC"], stored)
        for suite in ("small", "large")
    )
    assert "no options** | 2 | 1 | 1 | 1 | 3 |" in board.table()
    assert "| A | solved:" in board.failures(["defaults"])
    shutil.copytree(DOCS, tmp_path, dirs_exist_ok=True)
    (tmp_path / "results" / "solved.json").write_text("{}", encoding="utf-8")
    publish_overview([board], tmp_path)
    publish_overview([other], tmp_path)
    page = (tmp_path / "benchmarks.md").read_text(encoding="utf-8")
    assert "no options** | 4 | 2 | 2 |" in page and "each suite | 6 | 0 | 0 |" in page


def test_float32_has_a_table_of_its_own_and_leaves_the_others_alone(tmp_path):
    stored = {
        (job := Job(problem, "float32")): Run(job, Outcome("CONVERGED", True), measured)
        for problem, measured in zip("ABC", [OPTIMAL, FAR, OPTIMAL], strict=True)
    }
    board = Scoreboard("small", None, [Entry("small", name, 0.0) for name in "ABC"], stored)
    shutil.copytree(DOCS, tmp_path, dirs_exist_ok=True)
    board.publish(tmp_path)
    assert (tmp_path / "cutest.md").read_bytes() == (DOCS / "cutest.md").read_bytes()
    publish_single([board], tmp_path)
    assert "| small | 3 | 2 | 1 | 0 |" in (tmp_path / "cutest.md").read_text(encoding="utf-8")
    assert "| B | FALSE" in (tmp_path / "results" / "cutest.md").read_text(encoding="utf-8")


def test_the_tables_and_profiles_reach_the_docs(board, tmp_path):
    shutil.copytree(DOCS, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*.png"))
    board.publish(tmp_path)
    page = (tmp_path / "cutest.md").read_text(encoding="utf-8")
    # An ablation leaves the suite's own table alone.
    assert board.ablation() in page and board.table() not in page
    board = scoreboard_of({"auto": [1, 4, 9], "ipopt": [8, 2, None]})
    board.publish(tmp_path)
    assert board.table() in (tmp_path / "cutest.md").read_text(encoding="utf-8")
    assert (tmp_path / "images" / "cutest-small.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_resumes_and_reruns_what_it_is_told(tmp_path, monkeypatch):
    ran = []

    def run_all(jobs, limit):
        ran.append([job.problem for job in jobs])
        return [Run(job, Outcome(""), OPTIMAL if job.problem == "BEALE" else FAR) for job in jobs]

    monkeypatch.setattr(worker, "run_all", run_all)
    command = ["--solvers", "auto", "--runs", str(tmp_path), "--only"]
    assert main([*command, "BEALE", "--quick"]) == 0
    assert main([*command, "CUBE", "--quick"]) == 1
    assert runs.read(tmp_path) == {}
    ran.clear()
    main([*command, "BEALE"])
    for flags in [], [], ["--failed"], ["--redo"]:
        main([*command, "BEALE,CUBE", *flags])
    assert ran == [["BEALE"], ["CUBE"], [], ["CUBE"], ["BEALE", "CUBE"]]


@pytest.mark.parametrize("name", ["COOLHANSLS", "TRO3X3"])
@pytest.mark.usefixtures("standard_promotion")
def test_the_defaults_end_truly_where_the_value_only_tends_to_zero(name):
    run = worker.run_job(Job(name, "defaults"))
    assert run.score.solved(best_f=1e-8) or not run.outcome.success
    assert run.outcome.success or name == "TRO3X3"


@pytest.mark.usefixtures("standard_promotion")
def test_float32_is_scored_on_the_same_share_of_its_digits():
    run = worker.run_job(Job("BEALE", "float32"))
    assert run.score.single and run.outcome.success and run.score.solved()
    assert Score(1, 0, 2e-3, single=True).solved() and not Score(1, 0, 3e-3, single=True).solved()
