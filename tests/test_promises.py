"""What later releases must keep: the public interface, and the nets that users have saved."""

import dataclasses
import enum
import inspect
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_robust_se
from pp_robust_se import bounds, estimate, estimate_3ph, files, linear, plotting, simulate

DATA = Path(__file__).parent / "data"
PUBLIC = (pp_robust_se, bounds, files, linear, plotting, simulate)
COLUMNS = {
    "res_bus_std_est": {"vm_pu": "float64", "va_degree": "float64"},
    "res_measurement_est": {
        "value_est": "float64",
        "residual": "float64",
        "normalized_residual": "float64",
        "bad": "bool",
        "skipped": "bool",
        "critical": "bool",
        "ambiguity_group": "int64",
        "reason": "object",
        "detectable_error": "float64",
        "probability": "float64",
    },
}


def call(function):
    signature = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return str(signature.replace(parameters=plain, return_annotation=signature.empty))


def describe(name, thing):
    if inspect.isfunction(thing):
        yield name + call(thing)
    elif isinstance(thing, enum.EnumMeta):
        yield from (f"{name}.{member.name} = {member.value!r}" for member in thing)
    elif inspect.isclass(thing) and issubclass(thing, Exception):
        yield f"{name} derives from {', '.join(base.__name__ for base in thing.__bases__)}"
    elif inspect.isclass(thing):
        fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
        if thing is pp_robust_se.StateEstimation:
            yield name + call(thing)
        for member in sorted({*vars(thing), *(field.name for field in fields)}):
            if not member.startswith("_"):
                value = vars(thing).get(member)
                yield f"{name}.{member}" + (call(value) if inspect.isfunction(value) else "")


def public_interface():
    return [
        line
        for module in PUBLIC
        for name in module.__all__
        for line in describe(f"{module.__name__}.{name}", getattr(module, name))
    ]


def test_the_public_interface_is_the_pinned_one():
    """A line of interface.txt may gain optional arguments. None may be removed."""
    assert public_interface() == (DATA / "interface.txt").read_text().splitlines()


def test_every_public_name_is_in_the_reference():
    reference = (DATA.parents[1] / "docs" / "api.md").read_text("utf-8")
    names = [name for m in PUBLIC for name in m.__all__]
    assert [name for name in names if name not in reference] == []


@pytest.mark.usefixtures("quiet")
@pytest.mark.parametrize("path", sorted(DATA.glob("saved_*.json")), ids=lambda path: path.stem)
def test_a_saved_net_opens_whole_and_estimates_as_it_did(path):
    net = pp.from_json(str(path))
    later = [
        name for name in ("res_line_std_est", "res_load_est", "res_gen_std_est") if name in net
    ]
    assert len(later) == 3 * (path.stem >= "saved_0.3")
    later += ["res_trafo_tap_est"] * path.stem.endswith("taps")
    saved = {name: net[name].copy() for name in (*COLUMNS, "res_bus_est", "res_line_est", *later)}
    assert saved["res_measurement_est"][["bad", "skipped"]].sum().tolist() == [1, 1]
    assert estimate(net)
    for name, table in saved.items():
        again = net[name].iloc[:, : table.shape[1]]  # later releases only append columns
        rtol = 0.2 if name.endswith("std_est") else 1e-5  # they may weigh hidden errors otherwise
        if "probability" in table:
            assert np.allclose(again.probability, table.probability, atol=0.01, equal_nan=True)
            again, table = again.drop(columns="probability"), table.drop(columns="probability")
        pd.testing.assert_frame_equal(again, table, rtol=rtol, atol=1e-4, check_index_type=False)
    for name, columns in COLUMNS.items():
        assert list(net[name].dtypes.astype(str).items()) == list(columns.items())


@pytest.mark.parametrize("path", sorted(DATA.glob("three_phase_*.json")), ids=lambda p: p.stem)
def test_so_does_one_with_three_phases(path):
    net = pp.from_json(str(path))
    names = [f"res_{name}_est" for name in ("bus_3ph", "line_3ph", "trafo_3ph", "bus_3ph_std")]
    saved = {name: net[name].copy() for name in (*names, "res_measurement_est")}
    assert saved["res_measurement_est"].bad.sum() == 1
    assert estimate_3ph(net)
    for name, table in saved.items():
        again = net[name].iloc[:, : table.shape[1]]
        assert again.dtypes.equals(table.dtypes)
        assert again.index.tolist() == table.index.tolist()
    assert net.res_measurement_est.bad.equals(saved["res_measurement_est"].bad)
    std = net.res_bus_3ph_std_est
    assert ((net.res_bus_3ph_est - saved["res_bus_3ph_est"])[std.columns].abs() < 3 * std).all(
        axis=None
    )
