"""Prints the figures of docs/performance.md. Run `python -m tests.benchmarks [PART ...]`."""

import importlib
import logging
import sys
import warnings

PARTS = (
    "accuracy",
    "peers",
    "scale",
    "answers",
    "model_errors",
    "faults",
    "unnamed",
    "switching",
    "rules",
    "thin_metering",
    "series",
    "tracking",
    "feeders",
    "files",
    "three_phase",
)


def markdown(table):
    rows = [list(table.columns), ["---"] * table.shape[1], *table.to_numpy(object).tolist()]
    cells = [
        [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in rows
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in cells)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"There is no part {', '.join(unknown)}. The parts are {', '.join(PARTS)}.")
    for part in sys.argv[1:] or PARTS:
        for title, table in importlib.import_module(f"tests.benchmarks.{part}").tables():
            print(f"### {title}\n\n{markdown(table)}\n", flush=True)
