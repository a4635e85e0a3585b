"""Between pandapower and the arrays: nets in, result tables out."""
