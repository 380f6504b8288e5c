"""The covariances in a cost function, as operators.

Read ``roots.py``, the square roots of B, first. ``grid.py`` and ``climatology.py`` are two models
of B, and ``observation_weights.py`` is R^(-1/2).
"""
