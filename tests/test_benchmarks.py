"""Each script in benchmarks/ runs from its command line, on a small part of its work."""

from importlib.util import find_spec

import pytest
from helpers import ROOT, output_of, start_python

# The script, its flags, a statement that shrinks its work (it is `m`), and words of its output.
FEW_PROBLEMS = "whole = m.catalog; m.catalog = lambda *a: first(whole(*a))"
SCRIPTS = [
    ("papers.__main__", "--papers bfgs-wam --max-n 2", "", "BFGS-WAM"),
    ("reliability.bounds", "", f"{FEW_PROBLEMS}; m.run_parts(None, m.cutest); exit()", "bounded"),
    ("reliability.cutest", "--max-n 2 --peers", FEW_PROBLEMS, "auto"),
    (
        "reliability.fits",
        "--fits 4 --peer-fits 2",
        "m.FAMILIES = m.HELD_OUT = first(m.FAMILIES)",
        "Minuit",
    ),
    (
        "reliability.gallery",
        "--dimensions 2",
        "m.TUNED = m.HELD_OUT = first(m.SHAPES) | first(m.DEGENERATE)\n"
        "m.SLOPES = first(m.SLOPES); m.SHAPES = m.TUNED | m.SLOPES",
        "Degenerate",
    ),
    (
        "reliability.statistical",
        "--sets 1",
        "m.MODELS = m.HELD_OUT_MODELS = first(m.MODELS)",
        "All",
    ),
    ("reliability.units", "", f"{FEW_PROBLEMS}; m.small(); exit()", "Right"),
    ("speed.afternoon", "--repeats 1", "m.STEPS = m.STEPS[:2]", "After an edit"),
    (
        "speed.calls",
        "",
        "m.ROUNDS, m.COUNTS, m.SHORT = 3, [4], [17]\n"
        "last = m.small_batches()[-1:]; m.small_batches = lambda: last\n"
        "m.few(); m.routes(); m.cores(); exit()",
        "at once",
    ),
    ("speed.control", "", "m.run_parts(None, m.evaluations); exit()", "L-BFGS-B"),
    ("speed.error_bars", "", "m.FITS = m.TIMED = 4; m.run_parts(None, m.limits); exit()", "Minuit"),
    ("speed.first_answer", "--repeats 1", "m.COUNTS = 1, 2", "curve_fit"),
    ("speed.global_search", "--seeds 1 --landscapes Ackley", "m.TIMED_HOPS = 3", "Ackley"),
    (
        "speed.heavy",
        "",
        "last = [*m.problems()][-1:]; m.problems = lambda: last; m.overhead(); exit()",
        "regression",
    ),
    ("speed.peers", "--workloads 13 --quick --first-calls", "", "Geometric mean"),
    (
        "speed.stages",
        "--workloads",
        "whole = m.manifolds; m.manifolds = lambda: whole()[1:2]",
        "pulse",
    ),
]
# These are in tests/gpu and tests/bench.
ELSEWHERE = {"gpu.counts"}


def test_no_script_is_left_out():
    folder = ROOT / "benchmarks"
    scripts = {
        ".".join(path.relative_to(folder).with_suffix("").parts)
        for path in folder.rglob("*.py")
        if '__name__ == "__main__"' in path.read_text("utf-8")
    }
    assert scripts == {script[0] for script in SCRIPTS} | ELSEWHERE


@pytest.mark.slow
@pytest.mark.skipif(not find_spec("sif2jax"), reason="needs the bench extra")
@pytest.mark.parametrize(("name", "flags", "shrink", "words"), SCRIPTS, ids=[s[0] for s in SCRIPTS])
def test_a_script_runs(name, flags, shrink, words, tmp_path):
    first = "first = lambda table: dict([*table.items()][:1])"
    code = f"import benchmarks.{name} as m\n{first}\n{shrink}\nm.main()"
    assert words in output_of(start_python("-c", code, *flags.split(), cwd=tmp_path))
