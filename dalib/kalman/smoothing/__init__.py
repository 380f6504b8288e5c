"""The backward passes.

Read ``rts.py`` first. ``square_root.py`` takes over where that would lose digits.
"""
