"""What each tuning constant does: it is halved and doubled, and the jobs that read it run again. Writes a CSV file.

python benchmarks/constants.py [--seconds S] [--output FILE] [MODULE_PREFIX...]

A constant is a number, or a tuple of numbers, at the top level of a module. The jobs of constant_jobs.py that read it
run in forked processes, for about S seconds in each direction: first one that is named as its folder is, and then the
cheapest. A row gives the largest change of a job's fix rate, of its mean confidence, and the largest factor on its
median error. Its verdict is one of

    matters        a fix rate or a confidence moves by over 0.02, or an error by over 10%
    breaks         a job raises, as it does for a count that must fit a stored network
    tolerant       results move, but by less
    no effect      every bit stays in the jobs that were run: it bounds memory, or guards against a case that they lack
    not read       no job reads it, or only as an argument's default

The jobs are small, so one row of 50 is a change of 0.02. The table shows where to look, and sets no constant.
"""

import argparse
import ast
import csv
import gc
import importlib
import multiprocessing
import pkgutil
import sys
import time
import warnings
from dataclasses import dataclass
from functools import _lru_cache_wrapper
from pathlib import Path
from types import FrameType, ModuleType

import torch
from constant_jobs import JOBS, Figures, Job

import torchrs

PACKAGES = ["_model", "_positioning", "_frontends", "_pipeline", "_tracking", "_site"]
COLUMNS = ["module", "constant", "value", "verdict", "fix_rate", "confidence", "error_factor", "most_moved", "jobs"]
LONGEST_JOB = 60  # s, after which a varied job counts as broken


@dataclass
class Baseline:
    """A job with the constants as they are."""

    name: str
    job: Job
    figures: Figures
    seconds: float
    names_read: set[tuple[str, str]]  # the global names in the functions that it ran, each with its module


def baseline(name: str, job: Job) -> Baseline:
    names_read = set()

    def note_call(frame: FrameType, event: str, _: object) -> None:
        module = frame.f_globals.get("__name__", "")
        if event == "call" and module.startswith("torchrs"):
            names_read.update((module, global_name) for global_name in frame.f_code.co_names)

    clear_caches()
    sys.setprofile(note_call)
    job()
    sys.setprofile(None)
    started = time.process_time()
    figures = job()
    return Baseline(name, job, figures, time.process_time() - started, names_read)


def modules() -> list[ModuleType]:
    names = []
    for package in PACKAGES:
        folder = Path(torchrs.__file__).parent / package
        names += [module.name for module in pkgutil.walk_packages([str(folder)], f"torchrs.{package}.")]
    return [importlib.import_module(name) for name in names]


def clear_caches() -> None:
    for module in MODULES:
        for value in vars(module).values():
            if isinstance(value, _lru_cache_wrapper):
                value.cache_clear()


def assignments(module: ModuleType) -> dict[str, ast.expr]:
    """The expression of each name that a module assigns at its top level."""
    body = ast.parse(Path(module.__file__).read_text(encoding="utf-8")).body
    simple = [node for node in body if isinstance(node, ast.Assign) and isinstance(node.targets[0], ast.Name)]
    return {node.targets[0].id: node.value for node in simple}


def is_tunable(value: object) -> bool:
    numbers = value if isinstance(value, tuple) else (value,)
    return all(type(number) in (int, float) for number in numbers) and any(numbers)


def scaled(value: object, factor: float) -> object:
    if isinstance(value, tuple):
        return tuple(scaled(number, factor) for number in value)
    return round(value * factor) if isinstance(value, int) else value * factor


def holders(module: ModuleType, name: str) -> list[ModuleType]:
    """The module that defines a constant, and those that import it."""
    value = vars(module)[name]
    importers = [other for other in MODULES if vars(other).get(name) is value and name not in ASSIGNMENTS[other]]
    return [module, *importers]


def derived(module: ModuleType, name: str) -> list[str]:
    """The names that a module computes from one of its constants when it is imported."""
    expressions = ASSIGNMENTS[module].items()
    return [other for other, code in expressions if any(getattr(node, "id", "") == name for node in ast.walk(code))]


def set_constant(module: ModuleType, name: str, value: object) -> None:
    for holder in holders(module, name):
        setattr(holder, name, value)
        for other in derived(holder, name):
            set_constant(holder, other, eval(ast.unparse(ASSIGNMENTS[holder][other]), vars(holder)))


def reads(job: Baseline, module: ModuleType, name: str) -> bool:
    """Whether a job reads a constant, by its own name, as an attribute of its module, or through a derived one."""
    for holder in holders(module, name):
        if (holder.__name__, name) in job.names_read or any(reads(job, holder, one) for one in derived(holder, name)):
            return True
    stem = module.__name__.rpartition(".")[2]
    return any(read == name and (reader, stem) in job.names_read for reader, read in job.names_read)


def varied(job: Baseline, module: ModuleType, name: str, factor: float) -> Figures | None:
    """A job's figures with one constant scaled, in a process of its own. None if it raises or does not end."""
    receiver, sender = multiprocessing.Pipe(duplex=False)

    def run() -> None:
        try:
            set_constant(module, name, scaled(vars(module)[name], factor))
            clear_caches()
            sender.send(job.job())
        except Exception:
            sender.send(None)

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    figures = receiver.recv() if receiver.poll(LONGEST_JOB) else None
    process.kill()
    process.join()
    return figures


def changes(before: Figures, after: Figures) -> tuple[float, float, float]:
    """The changes of the fix rate and of the confidence, and the factor from 1 upwards on the median error."""
    errors = sorted(max(figures.median_error, 1e-9) for figures in (before, after))
    return abs(after.fix_rate - before.fix_rate), abs(after.confidence - before.confidence), errors[1] / errors[0]


def severity(change: tuple[float, float, float]) -> float:
    """The largest change over what the manual's figures allow."""
    return max(change[0] / 0.02, change[1] / 0.02, (change[2] - 1) / 0.1)


def affordable(jobs: list[Baseline], seconds: float) -> list[Baseline]:
    """The first jobs that take so many seconds together, and at least one."""
    total = torch.tensor([job.seconds for job in jobs]).cumsum(0)
    return jobs[: max(1, int((total <= seconds).sum()))]


def row(module: ModuleType, name: str, baselines: list[Baseline], seconds: float) -> list[object]:
    head = [module.__name__.removeprefix("torchrs."), name, vars(module)[name]]
    readers = [job for job in baselines if reads(job, module, name)]
    readers.sort(key=lambda job: job.name != module.__name__.split(".")[2])  # a survey's constant gets the survey
    jobs = affordable(readers, seconds)
    if not jobs:
        return [*head, "not read", "", "", "", "", 0]
    moved = {}
    for job in jobs:
        for factor in (0.5, 2):
            figures = varied(job, module, name, factor)
            if figures is None:
                return [*head, "breaks", "", "", "", f"{job.name} × {factor}", len(jobs)]
            if figures.everything != job.figures.everything:
                moved[f"{job.name} × {factor}"] = changes(job.figures, figures)
    if not moved:
        return [*head, "no effect", 0, 0, 1, "", len(jobs)]
    worst = max(moved, key=lambda key: severity(moved[key]))
    largest = [f"{max(column):.3f}" for column in zip(*moved.values(), strict=True)]
    return [*head, "matters" if severity(moved[worst]) > 1 else "tolerant", *largest, worst, len(jobs)]


MODULES = modules()
ASSIGNMENTS = {module: assignments(module) for module in MODULES}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("prefixes", nargs="*", default=[""], help="such as _tracking.bank")
    parser.add_argument("--seconds", type=float, default=1.5)
    parser.add_argument("--output", type=Path, default=Path(__file__).with_suffix(".csv"))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)  # torch's threads do not survive a fork
    baselines = sorted((baseline(name, set_up()) for name, set_up in JOBS.items()), key=lambda job: job.seconds)
    for job in baselines:
        print(f"{job.name}: {job.seconds:.2f} s, fix rate {job.figures.fix_rate:.2f}", flush=True)
    gc.freeze()  # so that a forked process copies little

    with options.output.open("w", newline="", encoding="utf-8", buffering=1) as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(COLUMNS)
        for module in MODULES:
            if module.__name__.removeprefix("torchrs.").startswith(tuple(options.prefixes)):
                for name in filter(lambda name: is_tunable(vars(module)[name]), ASSIGNMENTS[module]):
                    writer.writerow(row(module, name, baselines, options.seconds))
