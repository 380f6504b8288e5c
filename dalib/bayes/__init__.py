"""Bayes' rule on a grid, and in closed form for Gaussians.

Read ``updates.py`` first: it is the analysis that the Kalman filters share. ``blue.py`` and
``interpolation.py`` apply it once, and ``grid.py`` filters by brute force on a ``lattice.py``.

The lectures import these steps from here: `grid_forecast`, `grid_analysis`, `joseph_update` and
`scalar_update`.
"""

from dalib.bayes.grid import grid_analysis as grid_analysis
from dalib.bayes.grid import grid_forecast as grid_forecast
from dalib.bayes.updates import joseph_update as joseph_update
from dalib.bayes.updates import scalar_update as scalar_update
