"""The experiments of Franzolini and Gaffi's paper.

Run: python -m benchmarks.paper [--quick] [--folder results]

Each run is saved as it ends, so after an interruption the same command carries on.
"""

import argparse
from pathlib import Path

from benchmarks.paper import report, runs


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="n = 150 and 500 iterations")
    parser.add_argument("--folder", type=Path, default=Path("results"))
    parser.add_argument("--report", action="store_true", help="only report the runs done so far")
    options = parser.parse_args(arguments)
    folder = options.folder / ("quick" if options.quick else "full")
    folder.mkdir(parents=True, exist_ok=True)
    cases = runs.cases(options.quick)
    for case in [] if options.report else cases:
        runs.ensure(case, folder)
    results = {case: runs.load(case, folder) for case in cases if case.path(folder).exists()}
    report.print_tables(results)
    report.draw_all(results, folder, largest=10**4 if options.quick else 10**6)
    print(f"\nThe pictures are in {folder}.")


if __name__ == "__main__":
    main()
