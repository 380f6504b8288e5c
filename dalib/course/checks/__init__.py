"""The checks of the exercises, in a module for each chapter.

Read ``ch04_kalman_filter.py`` first. ``problems.py`` has the inputs on which answers are tried.
"""
