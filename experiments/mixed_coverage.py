"""Random questions that mix the library's features, and how often their intervals hold the answers of a grid solver.

The targets are that 90% of the draws converge, that 93% of their intervals hold, and that none misses by 3 half-widths.
They apply to each family: "orthant" has orthants and boxes with constant noise, and "general" has the other models.
"""

import hashlib
import importlib
import sys
import time
import types
import warnings
from pathlib import Path

import numpy as np

import jaxrbm
from experiments.support.common import ROOT, Experiment

TRUTH_SOURCES = [ROOT / "tests" / "grid_solver.py", ROOT / "tests" / "mixed_questions.py"]


def import_from_tests(name):
    """A module in this project's `tests` folder. Ciw installs a package of that name, which a plain import finds."""
    if "tests" not in sys.modules:
        sys.modules["tests"] = types.ModuleType("tests")
        sys.modules["tests"].__path__ = [str(ROOT / "tests")]
    return importlib.import_module(f"tests.{name}")


grid_solver = import_from_tests("grid_solver")
mixed_questions = import_from_tests("mixed_questions")


def cached_truth(family, question, wanted_error, folder):
    """The question's truth. One that is kept in `folder` serves if it was refined enough, and by the same code."""
    if folder is None:
        return question.truth(wanted_error)
    code = hashlib.sha256(b"".join(path.read_bytes() for path in TRUTH_SOURCES)).hexdigest()[:12]
    file = folder / f"truth-{code}-{family}-{question.seed}.npz"
    if file.exists():
        with np.load(file) as kept:
            ran_out_of_cells = np.any(kept["error"] > kept["wanted_error"])
            if ran_out_of_cells or np.all(kept["error"] <= wanted_error):
                return grid_solver.Extrapolation(kept["value"], kept["error"], int(kept["cells"]))
    truth = question.truth(wanted_error)
    folder.mkdir(parents=True, exist_ok=True)
    np.savez(file, wanted_error=wanted_error, **truth._asdict())
    return truth


def trial(family, question, max_seconds, cache):
    """The record of one draw. Only a converged answer is compared with the truth, and has `misses`."""
    record = {"family": family, "seed": question.seed, "features": question.features}
    record |= {"mode": "-", "misses": [], "rough_truth": False}
    began = time.perf_counter()
    try:
        answer = question.answer(max_seconds)
    except Exception as error:  # A crash is recorded like a refusal, so that it does not hide the other draws.
        reason = f"{type(error).__name__}: {error}"
        return record | {"converged": False, "reason": reason, "seconds": time.perf_counter() - began}
    record["seconds"] = time.perf_counter() - began
    record["mode"] = answer.result.mode if question.template.by else "value"
    record["converged"] = answer.result.converged
    record["reason"] = answer.result.reason
    if answer.result.converged:
        wanted_error = question.wanted_error(answer)
        truth = cached_truth(family, question, wanted_error, cache)
        record["truth_seconds"] = time.perf_counter() - began - record["seconds"]
        record["misses"] = mixed_questions.misses(answer, truth).ravel().tolist()
        record["rough_truth"] = bool(np.any(truth.error > wanted_error))
    return record


def describe(record):
    """One line for a draw, with the seconds of the library and then those of the grid."""
    outcome = f"NOT CONVERGED: {' '.join(record['reason'].split())[:200]}"
    if record["converged"]:
        outcome = f"worst miss {max(record['misses']):.2f}"
    if record["rough_truth"]:
        outcome += ", but the truth is rough"
    seconds = f"{record['seconds']:5.1f} + {record.get('truth_seconds', 0):4.1f} s"
    name = f"{record['family']} {record['seed']:4}"
    return f"{name} {record['mode']:11} {seconds}  {' '.join(record['features'])}: {outcome}"


def summarize(records):
    """The share of the draws that converged, the share of their intervals that held, and the worst miss."""
    misses = np.array([miss for record in records for miss in record["misses"]])
    return {
        "draws": len(records),
        "converged": np.mean([record["converged"] for record in records]),
        "intervals": misses.size,
        "held": np.mean(misses <= 1) if misses.size else np.nan,
        "worst": misses.max() if misses.size else np.nan,
    }


def run_family(family, seeds, max_seconds, cache):
    """The records of a family's draws, each of which is printed as it ends."""
    # The draws of one template run together, while its compiled programs are still in memory.
    templates = mixed_questions.TEMPLATES + mixed_questions.GENERAL_TEMPLATES
    questions = [mixed_questions.FAMILIES[family](seed) for seed in seeds]
    questions.sort(key=lambda question: templates.index(question.template))
    records = []
    for question in questions:
        records.append(trial(family, question, max_seconds, cache))
        print(describe(records[-1]), flush=True)
    return records


def summarize_family(records):
    """The summary of all of a family's draws, with the seeds that deserve a look."""
    return summarize(records) | {
        "not_converged": [record["seed"] for record in records if not record["converged"]],
        "missed_by_2": [record["seed"] for record in records if max(record["misses"], default=0) > 2],
        "rough_truths": [record["seed"] for record in records if record["rough_truth"]],
    }


def main():
    options = {
        "family": {"choices": list(mixed_questions.FAMILIES), "help": "the one family to run: by default, each"},
        "first": {"type": int, "default": 0, "help": "the first seed"},
        "draws": {"type": int, "help": "the seeds of a family: by default 300, or 1 with --quick"},
        "max-seconds": {"type": float, "default": 60, "help": "the library's time limit for one draw"},
        "cache": {"type": Path, "help": "a folder that keeps truths and compiled programs for the next run"},
    }
    run = Experiment("mixed_coverage", __doc__, **options)
    first = run.options.first
    draws = run.options.draws or (1 if run.quick else 300)
    cache = run.options.cache
    if cache is not None:
        jaxrbm.use_cache(cache / "compiled")
    warnings.simplefilter("ignore", jaxrbm.AccuracyWarning)  # Each draw's line gives the reason.

    families = [run.options.family] if run.options.family else mixed_questions.FAMILIES
    rows = []
    summaries = {}
    for family in families:
        records = run_family(family, range(first, first + draws), run.options.max_seconds, cache)
        summaries[family] = summarize_family(records)
        for feature in sorted({feature for record in records for feature in record["features"]}):
            with_feature = [record for record in records if feature in record["features"]]
            rows.append({"family": family, "feature": feature} | summarize(with_feature))
    run.save(rows, **summaries)


if __name__ == "__main__":
    main()
