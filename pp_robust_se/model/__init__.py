"""The grid and its meters as arrays: h(x), its Jacobian and the start. All in per unit."""
