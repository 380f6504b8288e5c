"""The backward pass through the first rows of a diffuse start, before everything is determined.

The next state is an observation of this one, with the matrix M and the error Q. So the diffuse
analysis gives the smoother's gain, and the error that remains once the next state is known.
"""

from collections.abc import Sequence

import numpy as np

from dalib.core.inputs import Matrix, Vector
from dalib.core.matrix_algebra import square_root
from dalib.core.model import StateSpaceModel
from dalib.kalman.forms.diffuse import Vague, diffuse_analysis, product
from dalib.kalman.forms.square_root import triangularize

Belief = tuple[Vector, Vague]


def known(P: Matrix) -> Vague:
    """A finite covariance, in the form that the pass takes."""
    nothing = np.zeros((len(P), 0))
    return Vague(square_root(P), nothing, nothing)


def diffuse_backward_pass(
    model: StateSpaceModel, filtered: Sequence[Belief], last: Belief
) -> tuple[list[Belief], list[tuple[Vector, Matrix]]]:
    """The smoothed belief of each row, and the mean and covariance of the noise in its step.

    ``filtered`` is the prior and then the analyses, up to the row before that of ``last``, which is
    smoothed already.
    """
    states, noises, I = [last], [], np.eye(model.n)
    for k, (x, spread) in reversed(list(enumerate(filtered))):
        (xs, later), (M, _, Q, _) = states[-1], model.matrices(k)
        given = diffuse_analysis(x, spread, np.zeros(model.n), M, Q)
        G, L, revision = given.gain, given.cov.L, model.dynamics.wrap(xs - model.advance(x, k))
        U = np.hstack([given.cov.U, product(G, later.U)])
        root = triangularize(np.hstack([L, G @ later.L]))
        states.append((model.dynamics.wrap(x + G @ revision), Vague(root, U, U)))
        noisy = (Q.diagonal() > 0)[:, None]  # round-off must not give a variable any noise
        noise = noisy * np.hstack([M @ L, (I - M @ G) @ later.L])
        noises.append((noisy * (I - M @ G) @ revision, noise @ noise.T))
    return states[-2::-1], noises[::-1]
