"""What every method shares: beliefs, operators, models, results, input checks and the cycle.

Read ``model.py`` first, then ``cycle.py``, the loop in which every sequential method runs. A model
is made of ``operator.py`` and ``covariance.py``, and its prior is in ``gaussian.py`` or
``ensemble.py``. A method checks its arguments with ``inputs.py``, and returns the result in
``estimate.py``.
"""
