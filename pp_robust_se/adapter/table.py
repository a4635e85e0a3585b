"""Reads `net.measurement` as people really fill it, and refuses what it cannot be sure of."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..arrays import Floats, Ints, Mask
from ..errors import MeasurementError, encoding_hint, listing, nearest
from ..model.quantities import Kind, is_current, is_voltage
from ..model.sequences import PHASES
from .grid import SIDES
from .internals import Net
from .lookup import positions_in
from .units import KNOWN, factors_of
from .validation import require_unique_index

KINDS = tuple(kind.name.lower() for kind in Kind)
TABLES = ("bus", *SIDES, "load", "sgen", "gen", "ext_grid", "shunt", "ward", "xward")
TABLES += ("asymmetric_load", "asymmetric_sgen", "switch")
SIDES_READ = SIDES | {"switch": ("from", "to")}  # the tables whose readings have a side
_REQUIRED = ("measurement_type", "element_type", "element", "value", "std_dev")
_ALIASES = {"measurement_type": {"angle": int(Kind.VA)}}  # as the CGMES import writes it
_OPTIONAL = ("side", "pseudo", "phase", "unit")
_SIDE_WORDS = {word for words in SIDES.values() for word in words}
_BLANK = ("", "nan", "none", "<na>", "null")
# What the column `phase` can say. A label of −1 stands for all phases together.
LABELS = (*PHASES, "ab", "bc", "ca", "?")
UNKNOWN_PHASE = LABELS.index("?")
_SPELLINGS: list[tuple[str, ...]] = [
    (letter, f"{k + 1}", f"{k + 1}.0", f"l{k + 1}") for k, letter in enumerate(PHASES)
]
_SPELLINGS += [("ab", "ba", "l1l2", "l1-l2"), ("bc", "cb", "l2l3", "l2-l3")]
_SPELLINGS += [("ca", "ac", "l3l1", "l3-l1")]
_SPELLINGS += [("?",), (*_BLANK, "abc", "total")]
_PHASES = {word: k for k, words in enumerate(_SPELLINGS) for word in words}
TRUTH = dict.fromkeys(("true", "yes", "1", "1.0"), 1) | dict.fromkeys(
    ("false", "no", "0", "0.0"), 0
)


@dataclass(frozen=True)
class Readings:
    """One entry for each row of the table, in its order and its units."""

    index: pd.Index
    kind: Ints
    table: Ints  # into TABLES
    position: Ints  # of the element in that table
    side: Ints  # into SIDES_READ[table]; 0 where there are none
    value: Floats
    std: Floats  # not negative
    is_pseudo: Mask  # the optional column `pseudo`
    phase: Ints  # 0, 1 or 2, as it is taken to be; −1 for all together
    label: Ints  # into LABELS, as it was recorded
    scale: Floats  # from the optional column `unit` to pandapower's unit

    @property
    def phases(self) -> int:
        """Of the model that they need."""
        return 3 if (self.phase >= 0).any() else 1

    @property
    def is_between_phases(self) -> Mask:
        return (self.label >= len(PHASES)) & (self.label != UNKNOWN_PHASE)

    def on(self, table: str) -> Mask:
        return self.table == TABLES.index(table)

    def with_values(self, value: Floats) -> "Readings":
        """Another snapshot of the same meters, which shares their `devices`."""
        other = replace(self, value=value)
        vars(other).update(devices=self.devices)
        return other

    @cached_property
    def devices(self) -> Ints:
        """A number for each row, shared by the powers and currents that are read at one place."""
        place = [
            self.table,
            self.position,
            self.side,
            self.phase,
            np.where(is_voltage(self.kind), self.kind, Kind.P),
        ]
        site = np.ravel_multi_index(np.add(place, 1), np.max(place, axis=1, initial=0) + 2)
        twin = pd.Series(self.kind).groupby(site * len(Kind) + self.kind).cumcount().to_numpy()
        return np.unique(site * (twin.max(initial=0) + 1) + twin, return_inverse=True)[1]


class _Complaints:
    """Collects every complaint, so that one error can list them all."""

    def __init__(self, index: pd.Index, what: str) -> None:
        self.index, self.what = index, what
        self.lines: list[str] = []
        self.rows = np.zeros(len(index), bool)

    def add(self, rows: Mask, column: np.ndarray | None, complaint: str, remedy: str) -> None:
        if not rows.any():
            return
        self.rows |= rows
        names = [str(label) for label in self.index[rows]]
        if column is not None:
            cells = pd.Series(column[rows])  # which gives Python's own numbers
            names = [f"{name} ({cell!r})" for name, cell in zip(names, cells, strict=True)]
        self.lines.append(f"- {complaint} in row {listing(names, 5)}: {remedy}.")

    def raise_if_any(self) -> None:
        if self.lines:
            message = "\n".join([f"{self.what} cannot be read:", *self.lines])
            raise MeasurementError(message, self.index[self.rows].unique())


def read_table(
    net: Net, frame: pd.DataFrame | None, allow_empty: bool = False, what: str = "net.measurement"
) -> Readings:
    """`what` is the table's name in an error."""
    if not isinstance(frame, pd.DataFrame) or not len(frame):
        if not allow_empty:
            raise MeasurementError(
                "net.measurement is empty. Add readings with pandapower.create_measurement."
            )
        frame = pd.DataFrame(columns=list(_REQUIRED))
    columns = {name: frame[label].to_numpy() for name, label in _labels(frame, what).items()}
    columns.setdefault("side", np.full(len(frame), None))
    complaints = _Complaints(frame.index, what)
    complaints.add(
        frame.index.duplicated(keep=False),
        None,
        "a duplicate index",
        f"use {what}.reset_index(drop=True, inplace=True)",
    )
    codes, numbers = {}, {}
    for name, known in (("measurement_type", KINDS), ("element_type", TABLES)):
        number = {word: code for code, word in enumerate(known)}
        codes[name] = read_codes(columns[name], number | _ALIASES.get(name, {}))
        complaints.add(
            codes[name] < 0, columns[name], f"an unknown {name}", f"use {', '.join(known)}"
        )
    for name in ("value", "std_dev"):
        numbers[name], garbled = read_numbers(columns[name])
        remedy = "write a plain number with a decimal point, or NaN if there is none"
        complaints.add(garbled, columns[name], f"a {name} that is not a number", remedy)

    pseudo, phase = np.zeros(len(frame), np.int64), np.full(len(frame), _PHASES[""])
    if "pseudo" in columns:
        pseudo = read_codes(columns["pseudo"], TRUTH | dict.fromkeys(_BLANK, 0))
        complaints.add(pseudo < 0, columns["pseudo"], "an unclear pseudo", "write True or False")
    if "phase" in columns:
        phase = read_codes(columns["phase"], _PHASES)
        remedy = "write a, b or c (or 1, 2, 3 or L1, L2, L3), ? if unknown, or nothing for all"
        complaints.add(phase < 0, columns["phase"], "an unknown phase", remedy)

    kind, table = codes["measurement_type"], codes["element_type"]
    at_bus = table == TABLES.index("bus")
    misplaced = is_voltage(kind) & (table >= 0) & ~at_bus
    complaints.add(misplaced, columns["element_type"], "a voltage off a bus", "put it on the bus")
    complaints.add(at_bus & is_current(kind), None, "a current on a bus", "put it on a branch")
    is_odd = (phase >= len(PHASES)) & (phase < UNKNOWN_PHASE) & (kind != Kind.V)
    complaints.add(is_odd, columns.get("phase"), "two phases", "only a v can be read between them")
    position, side = _locate(net, table, columns, complaints)
    complaints.raise_if_any()
    place, label = (table, position, side), np.where(phase < len(LABELS), phase, -1)
    phases = np.where(label < 0, -1, label % 3), label
    values = numbers["value"], np.abs(numbers["std_dev"])
    readings = Readings(
        frame.index, kind, *place, *values, pseudo > 0, *phases, np.ones(len(frame))
    )
    if "unit" not in columns:
        return readings
    scale = factors_of(columns["unit"], kind, rated_kv(net, readings))
    remedy = f"use the one of {KNOWN} that fits, or leave it empty"
    complaints.add(np.isnan(scale), columns["unit"], "a unit that is not of its type", remedy)
    complaints.raise_if_any()
    return replace(readings, scale=scale)


def bus_column(table: str, side: str) -> str:
    """Return the column that has the bus at this side of a branch or a switch."""
    return {"from": "bus", "to": "element"}[side] if table == "switch" else f"{side}_bus"


def rated_kv(net: Net, readings: Readings) -> Floats:
    """Return what each voltmeter reads at 1 pu, in kV; NaN for other meters. One with a phase
    reads against earth."""
    kv, rows = np.full(len(readings.kind), np.nan), readings.kind == Kind.V
    kv[rows] = net.bus.vn_kv.to_numpy(float)[readings.position[rows]]
    return kv / np.where((readings.phase >= 0) & ~readings.is_between_phases, np.sqrt(3), 1.0)


def tidy_table(net: Net, readings: Readings, rows: Mask | Ints) -> pd.DataFrame:
    """These readings as create_measurement would have written them, numbered from 0."""
    table, position, side = readings.table[rows], readings.position[rows], readings.side[rows]
    element, word = np.zeros(len(table), np.int64), np.full(len(table), None, object)
    for code in np.unique(table):
        name, here = TABLES[code], table == code
        element[here] = net[name].index[position[here]]
        if name in SIDES_READ:
            word[here] = np.array(SIDES_READ[name], object)[side[here]]
    columns = {
        "name": None,
        "measurement_type": np.array(KINDS, object)[readings.kind[rows]],
        "element_type": np.array(TABLES, object)[table],
        "element": element,
        "value": (readings.value * readings.scale)[rows],
        "std_dev": (readings.std * readings.scale)[rows],
        "side": word,
    }
    if readings.phases > 1:
        columns["phase"] = np.array([*LABELS, None], object)[readings.label[rows]]
    return pd.DataFrame(columns)


def next_index(taken: pd.Index, count: int) -> pd.RangeIndex:
    """Return the labels for `count` new rows of a table whose present index is `taken`."""
    first = int(taken.max()) + 1 if len(taken) and taken.dtype.kind in "iuf" else len(taken)
    return pd.RangeIndex(first, first + count)


def with_numbers(frame: pd.DataFrame, value: Floats, std: Floats) -> pd.DataFrame:
    """A copy of a table of readings, however its columns are spelt."""
    labels, frame = _labels(frame), frame.copy()
    frame[labels["value"]], frame[labels["std_dev"]] = value, std
    return frame


def with_phases(frame: pd.DataFrame, phases: np.ndarray, rows: Mask) -> pd.DataFrame:
    """Return a copy of a table of readings, with these rows relabelled."""
    column = _labels(frame)["phase"]
    return frame.assign(**{str(column): frame[column].astype(object).mask(rows, phases)})


def names_of(table: pd.DataFrame) -> pd.Index:
    """Its column `name` as text; empty where there is none."""
    return pd.Index(names_in(table, slice(None)), object)


def names_in(table: pd.DataFrame, rows: Ints | slice) -> list[str]:
    column = next((c for c in table.columns if str(c).strip().lower() == "name"), None)
    cells = (np.full(len(table), None) if column is None else table[column].to_numpy(object))[rows]
    pairs = zip(pd.isna(cells), cells, strict=True)
    return ["" if is_blank else as_text(cell) for is_blank, cell in pairs]


def as_text(label: Hashable) -> str:
    """Return a name as text. A whole number is the same name whether or not it is a float."""
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def match_labels(labels: pd.Index, table: pd.DataFrame, what: str) -> tuple[Ints, Ints]:
    """Return the row of `table` that each label is the index of, and the one that it is the name
    of. Either is −1 if there is none, or not just one, or if `labels.name` rules it out.

    Raises:
        MeasurementError: The labels can all be read in both ways, and the two differ.
    """
    text, names = pd.Index([as_text(label) for label in labels], object), names_of(table)
    index = pd.Index([as_text(label) for label in table.index], object)
    by_index = np.where(labels.name == "name", -1, _single(index, text))
    by_name = np.where(labels.name == "index", -1, _single(names, text))
    is_both = (by_index >= 0) & text.isin(names) & (labels.name != "index")
    if is_both.all() and len(odd := labels[names[by_index] != text]):
        raise MeasurementError(
            f"Column {listing(odd, 5)} of {what} is the index of one row and the name of another. "
            "Say which is meant, with rename_axis(columns='index') or rename_axis(columns='name').",
            odd,
        )
    return by_index, by_name


def _single(known: pd.Index, wanted: pd.Index | list[str]) -> Ints:
    """Return the position of each text among the known ones; −1 unless it stands there once."""
    single = np.flatnonzero(~known.duplicated(keep=False) & (known != ""))
    return np.append(single, -1)[known[single].get_indexer(wanted)]


def find_elements(table: pd.DataFrame, cells: pd.Series | np.ndarray) -> Ints:
    """The position of each, by its index or else by a name that only one row has; −1 if neither."""
    return _find(table, np.asarray(cells), *read_numbers(cells))


def _find(table: pd.DataFrame, cells: np.ndarray, numbers: Floats, is_text: Mask) -> Ints:
    position = positions_in(table.index, cells if cells.dtype.kind in "iu" else numbers)
    if is_text.any():
        position[is_text] = _single(names_of(table), [as_text(cell) for cell in cells[is_text]])
    return position


def read_numbers(column: pd.Series | np.ndarray) -> tuple[Floats, Mask]:
    """The cells as floats, and which of them hold something other than a number or a blank."""
    if pd.api.types.infer_dtype(cells := np.asarray(column), False) in ("floating", "integer"):
        return np.asarray(cells, float), np.zeros(len(cells), bool)
    codes, words = _words(column)
    parsed = [_number(word) for word in words]
    garbled = np.array([number is None for number in parsed], bool)
    return np.array(parsed, float)[codes], garbled[codes]


def _number(word: str) -> float | None:
    try:
        return np.nan if word in _BLANK else float(word.replace("\N{MINUS SIGN}", "-"))
    except ValueError:
        return None


def _words(column: pd.Series | np.ndarray) -> tuple[Ints, list[str]]:
    """The distinct cells as lower-case text, and which of them each row has."""
    try:
        codes, cells = pd.factorize(np.asarray(column))
    except TypeError:  # a cell holds a list or the like
        codes, cells = pd.factorize(np.array([*map(str, column)], object))
    return codes, [*(str(cell).strip().lower() for cell in cells), ""]


def read_codes(column: pd.Series | np.ndarray, number: dict[str, int]) -> Ints:
    codes, words = _words(column)
    return np.array([number.get(word, -1) for word in words], np.int64)[codes]


def _labels(frame: pd.DataFrame, what: str = "net.measurement") -> dict[str, Hashable]:
    """How the table spells each column that is read."""
    names = [str(name).strip().lower() for name in frame.columns]
    wrong = [name for name in _REQUIRED if names.count(name) != 1]
    wrong += [name for name in _OPTIONAL if names.count(name) > 1]
    if wrong:
        raise MeasurementError(
            f"{what} needs exactly one column named {', '.join(wrong)}. It has {listing(names)}."
        )
    labels = zip(names, frame.columns, strict=True)
    return {name: label for name, label in labels if name in _REQUIRED + _OPTIONAL}


def _locate(
    net: Net, table: Ints, columns: dict[str, np.ndarray], complaints: _Complaints
) -> tuple[Ints, Ints]:
    """Each row's element as a position in its table, and its side as a number."""
    side_code, side_words = _words(columns["side"])
    side_bus = np.array([_number(word) for word in side_words], float)[side_code]
    position, side = np.full(len(table), -1), np.zeros(len(table), np.int64)
    is_other = np.array([word not in (*_SIDE_WORDS, *_BLANK) for word in side_words])[side_code]
    if (by_name := is_other & np.isnan(side_bus)).any():
        found = find_elements(net.bus, columns["side"][by_name])
        side_bus[by_name] = np.append(net.bus.index, np.nan)[found]
    elements = (columns["element"], *read_numbers(columns["element"]))
    for code in np.flatnonzero(np.bincount(table[table >= 0])):
        name, rows = TABLES[code], table == code
        require_unique_index(net, name)
        position[rows] = _find(net[name], *(part[rows] for part in elements))
        if (lost := rows & (position < 0)).any():
            _add_lost(net[name], name, lost, columns["element"], complaints)
        if name == "switch":
            at_branch = np.flatnonzero(net.switch.et.to_numpy() != "b")
            is_other = rows & np.isin(position, at_branch)
            remedy = "put it on that end of the line or transformer"
            complaints.add(is_other, columns["element"], "a switch that is not bus-bus", remedy)
        if name not in SIDES_READ:
            continue
        side[rows] = -1
        for number, word in reversed(list(enumerate(SIDES_READ[name]))):
            bus = np.append(net[name][bus_column(name, word)].to_numpy(float), np.nan)[
                position[rows]
            ]
            named = (np.array(side_words) == word)[side_code[rows]]
            side[rows] = np.where(named | (side_bus[rows] == bus), number, side[rows])
        remedy = f"use {', '.join(SIDES_READ[name])}, or the bus at that side"
        undecided = rows & (position < 0) & np.isfinite(side_bus)
        complaints.add(rows & (side < 0) & ~undecided, columns["side"], "an unknown side", remedy)
    return position, side


def _add_lost(
    table: pd.DataFrame, name: str, rows: Mask, cells: np.ndarray, complaints: _Complaints
) -> None:
    names, text = names_of(table), pd.Index([str(cell).strip() for cell in cells])
    is_shared = rows & text.isin(names[names.duplicated() & (names != "")])
    complaints.add(
        is_shared, cells, f"a name that several rows of net.{name} have", "use the index"
    )
    unknown = rows & ~is_shared
    hint = nearest(text[unknown][0], names) + encoding_hint(text[unknown]) if unknown.any() else ""
    complaints.add(
        unknown, cells, f"an unknown {name}", f"use an index or a name of net.{name}{hint}"
    )
