"""Runs the whole sweep: python -m tests.methods.sweep [--seed N] [METHOD ...]"""

import argparse
import sys
import traceback
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple

from tests.methods.sweep.properties import check_request
from tests.methods.sweep.requests import generate_requests


def describe_failure(request):
    try:
        check_request(request)
    except Exception:
        counts = [astuple(stratum)[:6] for stratum in request.trial.strata]
        return f"{request}\ncounts: {counts}\n{traceback.format_exc(limit=-2)}"
    return None


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--processes", type=int)
    arguments = parser.parse_args()
    selected = [
        request
        for request in generate_requests(arguments.seed)
        if request.method in (arguments.methods or [request.method])
    ]
    failed = 0
    with ProcessPoolExecutor(arguments.processes) as pool:
        for failure in filter(None, pool.map(describe_failure, selected)):
            failed += 1
            print(failure, flush=True)
    print(f"{len(selected) - failed} passed, {failed} failed")
    sys.exit(bool(failed))


if __name__ == "__main__":
    main()
