"""Type aliases used across the project."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from nearfix.errors import InputError

FloatArray = NDArray[np.float64]
SingleArray = NDArray[np.float32]
ComplexArray = NDArray[np.complex128]
IntArray = NDArray[np.int64]
TextArray = NDArray[np.str_]

Algorithm = Literal["default", "published"]
"""nearfix's tuned algorithms, or the paper's as printed."""


def check_algorithm(name: Algorithm) -> Algorithm:
    if name not in get_args(Algorithm):
        raise InputError(f'The algorithm is {name!r}, but it must be "default" or "published".')
    return name
