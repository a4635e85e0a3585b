"""One run of the program: what it prints, and its exit status."""

import ast
import io
import json
import logging
import re
import shlex
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from ..errors import EstimationError, EstimationWarning
from .arguments import parser
from .commands import Command
from .demo import run_demo
from .reports import Report, plain

# The messages name the keywords of the Python calls.
_KEYWORDS = (
    "dayfirst|decimal|encoding|sheet|allow_partial|pseudo_measurements|model_tolerance"
    "|zero_injection|every|max_age|date_format|columns|unit|good|interval|readings_sheet"
    "|changes_sheet"
)
_TEXT = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_LIST = rf"\[(?:{_TEXT})(?:, (?:{_TEXT}))*\]"
_ENTRY = rf"(?:{_TEXT}): (?:{_TEXT}|{_LIST})"
_KEYWORD = re.compile(
    rf"\b({_KEYWORDS})=(True|False|\d+(?:\.\d+)?|{_TEXT}|{_LIST}|\{{{_ENTRY}(?:, {_ENTRY})*\}})"
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 on success, 1 on failure. A usage error exits with 2."""
    given = vars(parser().parse_args(arguments))
    name, as_json = given.pop("command"), given.pop("json", False)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a meter's name may not fit the terminal
    command = Command(given)
    logging.disable(logging.ERROR)  # the report, or the one line of an error, says it all
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("ignore")
            warnings.simplefilter("always", EstimationWarning)
            if name == "demo":
                return 0 if run_demo(**given) else 1
            getattr(command, name)()
        report, status = command.report, 0 if command.report.success else 1
    except Exception as error:
        known = isinstance(error, EstimationError | OSError)
        cause = str(error) if known else f"{type(error).__name__}: {error}"
        report, status = command.report._replace(failure=f"{cause} {command.report.failure}"), 1
    except KeyboardInterrupt:
        report, status = command.report._replace(failure="The run was interrupted."), 130
    finally:
        logging.disable(logging.NOTSET)
    _print(report, [str(warning.message) for warning in caught], command.written, as_json)
    return status


def _print(report: Report, messages: list[str], written: list[Any], as_json: bool) -> None:
    said, failure = _one_line(f"{report.text} {report.failure}"), _one_line(report.failure)
    messages = [line for line in map(_one_line, messages) if line not in said]
    if as_json:
        head = {"success": report.success, "error": failure or None, "warnings": messages}
        print(json.dumps(plain(head | report.record | {"written": written}), indent=2))
    else:
        lines = [report.text, *(f"Wrote {path}." for path in written)]
        print(*filter(None, lines), sep="\n", end="\n" if any(lines) else "")
        for message in messages:
            print("warning:", message, file=sys.stderr)
    if failure:
        print("error:", failure, file=sys.stderr)


def _one_line(message: str) -> str:
    message = re.sub(r"rename_axis\(columns='(\w+)'\)", r"--labels \1", message)
    return _KEYWORD.sub(_as_flags, " ".join(message.split()))


def _as_flags(keyword: re.Match[str]) -> str:
    """Return a keyword of a Python call, with its value, as it is typed on the command line."""
    name, text = keyword[1].replace("_", "-"), keyword[2]
    if text in ("True", "False"):
        return f"--{name}" if text == "True" else f"--no-{name}"
    if text[0] not in "[{":
        return f"--{name} {text}"
    given = ast.literal_eval(text)
    if isinstance(given, dict):
        given = [
            f"{key}={value}"
            for key, values in given.items()
            for value in ([values] if isinstance(values, str) else values)
        ]
    words = [shlex.quote(word) + ("''" if word.endswith("=") else "") for word in given]
    # After a space, a value that begins with a dash would be taken for a flag.
    return " ".join(f"--{name}{'=' if word[0] == '-' else ' '}{word}" for word in words)
