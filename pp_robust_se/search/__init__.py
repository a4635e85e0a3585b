"""One search for every kind of error in a linear model. It knows nothing of grids.

Read `sites` first, then `moves`, `rivals`, `challenge` and `search`. `posterior` turns what they
find into probabilities. `equations` and `regions` make the search quick on a large, sparse model.
`dense` runs it on a model of which only the normal equations are known.
"""
