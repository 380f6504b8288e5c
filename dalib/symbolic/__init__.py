"""SymPy helpers that the book's derivations share.

`prove` shows an identity for all values, and for matrix symbols for all sizes. `verify` is the
weaker check, at fixed sizes in exact arithmetic, for identities that `prove` cannot reach.

Read ``proofs.py`` first; ``algebra.py`` multiplies out matrices and takes expectations.
"""

from dalib.symbolic.algebra import SymmetricMatrix, expand, expectation
from dalib.symbolic.proofs import prove, verify

__all__ = ["SymmetricMatrix", "expand", "expectation", "prove", "verify"]
