"""The particle filter, and its steps for those who run their own model.

Read ``filter.py`` first. Each row goes through ``resampling.py``, ``proposals.py`` and
``weights.py``, whose `owners`, `systematic`, `reweight` and `effective_size` the lectures import
from here. The public steps are in ``steps.py``. To cycle a `StateSpaceModel`, use
``dalib.particle_filter``.
"""

from dalib.particle.resampling import owners as owners
from dalib.particle.resampling import systematic as systematic
from dalib.particle.result import ParticleEstimate
from dalib.particle.steps import effective_sample_size, normalize, resample
from dalib.particle.weights import effective_size as effective_size
from dalib.particle.weights import reweight as reweight

__all__ = ["ParticleEstimate", "effective_sample_size", "normalize", "resample"]
