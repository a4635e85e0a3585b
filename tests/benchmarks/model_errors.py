"""How often a planted tap or branch-status error is named, and how often one is made up."""

import copy

import pandapower as pp
import pandas as pd

from pp_robust_se import estimate, simulate
from tests.grids import flow, shipped, snapshot

GRIDS = ("case30", "case_ieee30", "case118", "create_cigre_network_mv")
MODEL_FINDINGS = ("tap_position", "really_open", "really_closed", "convention")
VISIBLE = 10  # std_dev by which an error must move some reading, to count
KEYS = ["measurement_type", "element_type", "element", "side"]


def with_tap_changers(name):
    """The grid, with ±9 steps of 1.5 % on every transformer that has no tap changer."""
    net = shipped(name)
    plain = net.trafo.tap_pos.isna()
    changer = {"tap_side": "hv", "tap_changer_type": "Ratio", "tap_step_percent": 1.5}
    for column, value in (changer | {"tap_pos": 0, "tap_neutral": 0}).items():
        net.trafo.loc[plain, column] = value
    net.trafo["tap_min"], net.trafo["tap_max"] = -9, 9
    return flow(net)


def faults(name):
    """Each as (kind, table, element, the net as modelled, the net as it really is)."""
    base = with_tap_changers(name)
    for trafo in base.trafo.index:
        for steps in (-4, -2, 2, 4):
            real = copy.deepcopy(base)
            real.trafo.loc[trafo, "tap_pos"] += steps
            yield "tap_position", "trafo", trafo, base, real
    meshed = copy.deepcopy(base)
    meshed.switch["closed"] = True
    for line in meshed.line.index:
        without = copy.deepcopy(meshed)
        without.line.loc[line, "in_service"] = False
        yield "really_open", "line", line, meshed, without
        yield "really_closed", "line", line, without, meshed


def faulty_snapshots(name):
    """Each as (kind, table, element, the real net, the modelled net with the real readings)."""
    for seed, (kind, table, element, model, real) in enumerate(faults(name)):
        try:
            true, expected = (simulate.readings(flow(net), "full") for net in (real, model))
        except pp.LoadflowNotConverged:
            continue
        # A meter on a dead element reads zero, to the accuracy that it has when live.
        both = true.merge(expected, "outer", KEYS, suffixes=("", "_expected"))
        both["std_dev"] = both.std_dev.fillna(both.std_dev_expected)
        both[["value", "value_expected"]] = both[["value", "value_expected"]].fillna(0.0)
        if ((both.value - both.value_expected).abs() / both.std_dev).max() > VISIBLE:
            net = copy.deepcopy(model)
            net.measurement = simulate.add_noise(both[[*KEYS, "value", "std_dev"]], seed)
            yield kind, table, element, real, net


def planted(name):
    for kind, table, element, real, net in faulty_snapshots(name):
        findings = estimate(net).findings
        right = [
            f for f in findings if (f.kind, f.element_type, f.element) == (kind, table, element)
        ]
        in_place = [
            f for f in right if kind == "tap_position" and f.tap_pos == real.trafo.tap_pos[element]
        ]
        yield {
            "grid": name,
            "fault": kind,
            "planted": 1,
            "named": len(right),
            "right tap": len(in_place),
        }


def made_up(name, snapshots):
    kinds = ("gross", "gross", "flip", "zero", "unit")
    count, trafos = 0, with_tap_changers(name).trafo
    for seed in range(snapshots):
        net, _ = snapshot(name, "full", 0.05, kinds[seed % len(kinds)], seed)
        net.trafo = trafos
        count += any(finding.kind in MODEL_FINDINGS for finding in estimate(net).findings)
    return {"grid": name, "snapshots": snapshots, "with a model finding": count}


def tables():
    cases = pd.DataFrame([case for name in GRIDS for case in planted(name)])
    yield "Planted model errors", cases.groupby(["grid", "fault"], sort=False).sum().reset_index()
    yield "Only scattered errors", pd.DataFrame([made_up(name, 200) for name in GRIDS])
