"""``dalib grade``: run each submission in a kernel of its own, and report the marks.

Read ``marking.py`` first. ``kernel.py`` runs the cells, and ``reports.py`` writes the JSON and CSV.
"""
