"""Statistical models for the data: the bases that tilting starts from, and the score generators of EMM.

A density passes through four stages:

1. A `Density` (density.py) is what the user states, such as ``VAR(["c", "R"])``.
2. A `Family` (family.py) is that density with its variables dated and its parameters named.
3. A `DensityState` (state.py) is a family at parameter values, on rows of data.
4. A `FittedDensity` (fitting.py) holds the state that maximises the likelihood under any restrictions.

Expectations under a density are sums over points of integration, which nodes.py describes.
"""
