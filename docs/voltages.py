"""Draws the README's picture."""

from pathlib import Path

import pandapower as pp
import pandapower.estimation

from pp_robust_se import estimate, plotting, simulate

net = pp.networks.case_ieee30()
pp.runpp(net)
net.measurement, _ = simulate.plant_errors(simulate.add_noise(simulate.readings(net), 0), seed=1)
pandapower.estimation.estimate(net)
others = {"truth": net.res_bus, "pandapower WLS": net.res_bus_est.copy()}
estimate(net, lam=7)
figure = plotting.voltage_profile(net, others=others).figure
figure.set_size_inches(9, 3.4)
figure.savefig(Path(__file__).with_suffix(".png"))
