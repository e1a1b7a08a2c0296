"""`python -m tests.generated 0-999` checks the scenarios of those seeds, and goes on after a failure."""

import argparse
import time
import traceback
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.generated.checks import Trial, checks_of


def _seeds(text):
    first, _, last = text.partition("-")
    return range(int(first), int(last or first) + 1)


def _failures(trial, checks):
    for check in checks:
        try:
            check(trial)
        except Exception as error:
            where = traceback.extract_tb(error.__traceback__)[-1]
            text = " ".join(str(error).split())[:400]
            place = f"{Path(where.filename).name}:{where.lineno}"
            yield f"{check.__name__}: {type(error).__name__} at {place}: {text}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="+", type=_seeds, help="seeds, or ranges such as 0-999")
    parser.add_argument("--only", default="", help="only the checks with this in their name")
    parser.add_argument("--show", action="store_true", help="print each scenario")
    options = parser.parse_args()
    trials, failed = [], []
    for seed in (seed for seeds in options.seeds for seed in seeds):
        with TemporaryDirectory() as folder:
            trial, start = Trial(seed, Path(folder)), time.process_time()
            if options.show:
                print(trial.long)
            checks = [check for check in checks_of(seed) if options.only in check.__name__]
            failures = list(_failures(trial, checks))
        trials.append((trial.tested, trial.retested))
        failed += [seed] * bool(failures)
        counts = f"{trial.tested} claims, {trial.retested} retested, {time.process_time() - start:.1f} s"
        print(f"{seed}: {'FAILED' if failures else 'ok'}, {counts}", *failures, sep="\n    ", flush=True)
    tested, retested = map(sum, zip(*trials, strict=True))
    print(f"{len(trials)} scenarios, {tested} claims, {retested} retested; failed: {failed or 'none'}")
    raise SystemExit(bool(failed))


main()
