"""The commands and their arguments."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__
from ..options import OWN_ALGORITHMS

_Add = Callable[..., Any]


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser("pp-robust-se", description="Robust state estimation.")
    top.add_argument("--version", action="version", version=__version__)
    commands = top.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="compare with pandapower on the IEEE 30-bus grid")
    demo.add_argument("--seed", type=int, default=0, help="of the noise and the errors")

    def command(name: str, purpose: str, out: str, *groups: Callable[[Any], None]) -> _Add:
        subparser = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}.",
            argument_default=argparse.SUPPRESS,
            allow_abbrev=False,
        )
        add = subparser.add_argument
        add("grid", type=Path, metavar="GRID", help="a pandapower net, as .json or .xlsx")
        add("--readings", type=Path, metavar="FILE", help="in place of net.measurement")
        add("--out", type=Path, metavar="FILE", help=out)
        add("--json", action="store_true", help="print the report as JSON")
        for group in (*groups, _metering, _files):
            group(subparser)
        return add

    tables = "save the results, as .csv or .xlsx"
    with_net = "save the results as .csv, the net as .json or .xlsx, or a page as .html"
    with_page = "save the results as .csv or .xlsx, or the report as .html"
    command("estimate", "estimate one snapshot and name its bad readings", with_net, _method)
    add = command(
        "series", "estimate a recorded series and list its events", with_page, _series, _method
    )
    add(
        "--outputs",
        type=_output,
        action="append",
        metavar="TABLE.COLUMN",
        help="also keep this by time, such as res_line_est.loading_percent; may be repeated",
    )
    add = command(
        "calibrate", "learn the errors of meters and impedances", with_page, _series, _method
    )
    add("--save-net", type=Path, metavar="FILE", help="the corrected net, as .json or .xlsx")
    add("--save-values", type=Path, metavar="FILE", help="the corrected values, as .csv or .xlsx")
    command("observability", "say what the meters can see, and which are lacking", tables)
    add = command("suggest", "rank the places at which a meter would help most", tables, _method)
    add("--count", type=int, default=3, metavar="N", help="of places (default: 3)")
    add("--target", choices=("vm_pu", "loading_percent"), help="what to narrow (default: vm_pu)")
    return top


def _series(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("values", type=Path, metavar="VALUES", help="readings by time, as CSV or Excel")
    add("--changes", type=Path, metavar="FILE", help="a log of taps and switches, as CSV or Excel")
    add("--labels", choices=("index", "name"), help="what numbers in VALUES and the log stand for")
    add("--jobs", dest="n_jobs", type=int, metavar="N", help="workers; -1 for all (default: 1)")
    add("--no-progress", dest="progress", action="store_false", help="show no progress bar")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 02/03 is in March")
    add("--date-format", metavar="FORMAT", help="such as '%%y-%%m-%%d %%H:%%M'")
    add("--every", metavar="STEP", help="make snapshots at this step, such as 15min")
    add("--max-age", metavar="AGE", help="how long a value may hold, such as 1h")
    add(
        "--columns",
        type=lambda text: text.partition("=")[::2],
        action="append",
        metavar="ROLE=HEADER",
        help="a column of VALUES as time, name, value, unit, quality or ignore; may be repeated",
    )
    add(
        "--unit",
        type=lambda text: text.rpartition("=")[::2],
        action="append",
        metavar="[METER=]UNIT",
        help="of all VALUES, such as kWh; or of a meter or a type, such as q=kvar; may be repeated",
    )
    add(
        "--interval",
        metavar="LENGTH",
        help="that each energy covers, such as 15min; or start or end, if each time is that",
    )
    add("--readings-sheet", metavar="NAME", help="the sheet that has the readings")
    add("--changes-sheet", metavar="NAME", help="the sheet that has the log")


def _files(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("where a file leaves it open").add_argument
    add("--decimal", choices=(".", ","), metavar="MARK", help="a point or a comma")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--good", action="append", metavar="MARK", help="a good mark of quality; may be repeated")
    add("--sheet", metavar="NAME", help="that has the values or, without those, the readings")


def _metering(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("what is known besides the readings").add_argument
    buses = ("aux_bus", "no_inj_bus", "zero_pwr_bus")
    add("--zero-injection", choices=buses, help="default: aux_bus")
    add("--pseudo-measurements", type=float, metavar="STD", help="use the net's tables, as 0.3")
    add("--bus-power-includes-shunts", action="store_true", help="as in res_bus")


def _method(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the method").add_argument
    add("--lam", type=_number_or_auto, help="the programme's lambda (default: auto)")
    add("--threshold", type=_number_or_auto, help="on the normalised residual (default: auto)")
    add("--algorithm", choices=OWN_ALGORITHMS, help="default: robust")
    add("--maximum-iterations", type=int, metavar="N", help="in any one stage (default: 50)")
    add("--allow-partial", action="store_true", help="estimate the observable part")
    add("--model-tolerance", type=_number_or_auto, help="on every impedance (default: auto)")
    add(
        "--estimate-taps",
        type=_all_or_indices,
        metavar="TRAFOS",
        help="taps without telemetry: all, or indices of net.trafo such as 0,3",
    )
    add("--no-mend-model", dest="mend_model", action="store_false", help="only report its errors")


def _number_or_auto(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor 'auto'") from None


def _all_or_indices(text: str) -> bool | list[int]:
    try:
        return True if text == "all" else [int(index) for index in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither 'all' nor like 0,3") from None


def _output(text: str) -> tuple[str, str]:
    table, _, column = text.partition(".")
    if not column:
        raise argparse.ArgumentTypeError(f"{text!r} is not like res_line_est.loading_percent")
    return table, column
