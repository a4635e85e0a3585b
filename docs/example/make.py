"""Writes the files beside it: a 20 kV ring, and a simulated day of its readings.

A tap moves at 07:00 and the log has it. A line opens at 18:00 and the log does not. One meter pair
reads 8 % high all day, and another is dead from 12:00 to 14:00.
"""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from pp_robust_se import simulate

HERE = Path(__file__).parent
PLACES = ["Substation", "North", "East", "South", "West"]

net = pp.create_empty_network("A 20 kV ring")
pp.create_ext_grid(net, pp.create_bus(net, 110, name="Grid"), vm_pu=1.02)
ring = pp.create_buses(net, len(PLACES), 20, name=PLACES)
pp.create_transformer(net, 0, ring[0], "25 MVA 110/20 kV", name="T1", tap_pos=0)
for k, bus in enumerate(ring):
    far = (k + 1) % len(ring)
    name = f"{PLACES[k]}-{PLACES[far]}"
    pp.create_line(net, bus, ring[far], 3.0, "NA2XS2Y 1x240 RM/25 12/20 kV", name=name)
pp.create_loads(net, ring[1:], [3.0, 2.0, 4.0, 2.5], [0.9, 0.5, 1.4, 0.7])
pp.runpp(net)

meters = simulate.readings(net, "full").query("measurement_type in ['v', 'p', 'q']")
meters = meters.reset_index(drop=True).round({"std_dev": 4})
places = [net[m.element_type].name[m.element] for m in meters.itertuples()]
sides = [f".{side}" if side else "" for side in meters.side]
meters["name"] = [
    f"{place}{side}.{kind.upper()}"
    for place, side, kind in zip(places, sides, meters.measurement_type, strict=True)
]
net.measurement = meters
pp.to_json(net, str(HERE / "grid.json"))

random, rows = np.random.default_rng(0), []
times = pd.date_range("2026-03-02", periods=96, freq="15min", name="time")
for time in times:
    hour = time.hour + time.minute / 60
    net.load["scaling"] = 0.8 - 0.25 * np.cos((hour - 3) * np.pi / 12) + random.normal(0, 0.05, 4)
    net.trafo["tap_pos"] = -1 * (hour >= 7)
    net.line["in_service"] = (net.line.name != "South-West") | (hour < 18)
    pp.runpp(net)
    net.line["in_service"] = True  # so that the open line's meters read zero
    exact = simulate.readings(net, "full").query("measurement_type in ['v', 'p', 'q']").value
    rows.append(
        exact.fillna(0).to_numpy() + meters.std_dev.to_numpy() * random.normal(size=len(meters))
    )
day = pd.DataFrame(rows, times, meters.name)
day[["North.P", "North.Q"]] *= 1.08
day.loc["2026-03-02 12:00":"2026-03-02 13:45", ["T1.lv.P", "T1.lv.Q"]] = 0.0
day = day.round(4)
day.to_csv(HERE / "day.csv")

snapshot = meters.assign(element=places, value=day.loc["2026-03-02 03:00"].to_numpy())
snapshot.loc[snapshot.name == "North-East.from.P", "value"] *= -1
snapshot.to_csv(HERE / "readings.csv", index=False)
(HERE / "changes.csv").write_text(
    "time,element_type,element,column,value\n2026-03-02 07:00,trafo,T1,tap_pos,-1\n"
)
