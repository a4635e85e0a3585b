"""The commands, their arguments and their exit status."""

import argparse
import io
import logging
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from .. import __version__
from ..adapter.files import is_excel, load_net, save_net
from ..api.estimate import estimate
from ..errors import EstimationError, OptionError
from ..options import OWN_ALGORITHMS
from .demo import run_demo


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 on success, 1 on failure. A usage error exits with 2."""
    given = vars(_parser().parse_args(arguments))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a meter's name may not fit the terminal
    logging.disable(logging.ERROR)  # the report, or the one line below, says it all
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if given.pop("command") == "demo":
                return 0 if run_demo(**given) else 1
            _estimate(given.pop("grid"), given.pop("out", None), given)
    except Exception as error:
        known = isinstance(error, EstimationError | OSError)
        cause = str(error) if known else f"{type(error).__name__}: {error}"
        print("error:", *cause.split(), file=sys.stderr)
        return 1
    finally:
        logging.disable(logging.NOTSET)
    return 0


def _estimate(grid: Path, out: Path | None, options: dict) -> None:
    if out is not None:
        is_excel(out)
        if out.exists() and grid.exists() and out.samefile(grid):
            raise OptionError(f"--out {out} is the input file. Name another file.")
        if not out.parent.is_dir():
            raise OptionError(f"There is no folder {out.parent} for --out.")
    net = load_net(grid)
    result = estimate(net, **options)
    if not result:
        raise EstimationError(" ".join([result.message, *map(str, result.findings)]))
    print(result)
    if out is not None:
        save_net(net, out)
        print(f"Wrote {out}.")


def _number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'auto'") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("pp-robust-se", description="Robust state estimation.")
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="compare with pandapower on the IEEE 30-bus grid")
    demo.add_argument("--seed", type=int, default=0, help="of the noise and the errors")

    add = commands.add_parser(
        "estimate",
        help="estimate a saved net and print the report",
        argument_default=argparse.SUPPRESS,
        allow_abbrev=False,
    ).add_argument
    add("grid", type=Path, metavar="GRID", help="a net with readings, as .json or .xlsx")
    add("--out", type=Path, metavar="FILE", help="save the net with its results, as .json or .xlsx")
    add("--lam", type=_number_or_auto, help="the programme's lambda (default: auto)")
    add("--threshold", type=_number_or_auto, help="on the normalised residual (default: auto)")
    add("--algorithm", choices=OWN_ALGORITHMS, help="default: robust")
    add(
        "--zero-injection",
        choices=("aux_bus", "no_inj_bus", "zero_pwr_bus"),
        help="default: aux_bus",
    )
    add("--maximum-iterations", type=int, metavar="N", help="in any one stage (default: 50)")
    add(
        "--pseudo-measurements",
        type=float,
        metavar="STD",
        help="guess unmetered power, such as 0.3",
    )
    add("--allow-partial", action="store_true", help="estimate the observable part")
    add("--bus-power-includes-shunts", action="store_true", help="as in res_bus")
    add("--model-tolerance", type=_number_or_auto, help="on every impedance (default: auto)")
    add("--no-mend-model", dest="mend_model", action="store_false", help="only report its faults")
    return parser
