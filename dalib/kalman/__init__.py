"""The Kalman filter and its relatives. Read ``linear/filter.py`` first.

``linear/`` has the filter, smoother and nudging of a linear model, and ``forms/`` the ways of
carrying its covariance. ``nonlinear/`` has the extended and unscented methods, ``smoothing/`` the
backward passes, and ``fitting/`` the estimation of parameters. ``fast/`` holds faster twins of
plain steps, and can be skipped.
"""
