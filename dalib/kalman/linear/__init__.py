"""The methods for a linear model.

Read ``filter.py`` first. ``smoother.py`` adds a backward pass, and ``nudging.py`` has a fixed gain.
"""
