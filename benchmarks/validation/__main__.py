"""Run the experiments of the paper at full size, and write docs/validation.md."""

import argparse

from mpi4py import MPI

from benchmarks.validation import page, runs


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.validation", description=__doc__)
    parser.add_argument(
        "--only",
        nargs="*",
        choices=runs.DEMOS,
        default=runs.DEMOS,
        metavar="DEMO",
        help="run only these demos, and take the others' figures from their last run",
    )
    out = runs.ROOT / "output" / "validation"
    for name in parser.parse_args().only:
        runs.run(name, out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"Wrote {page.write(out, runs.ROOT / 'docs')}.")


if __name__ == "__main__":
    main()
