"""Tangents and adjoints. Read ``sensitivity.py``, the backward sweep, first.

``derivatives.py`` linearises an operator for a window, and ``verification.py`` tests derivatives.
"""
