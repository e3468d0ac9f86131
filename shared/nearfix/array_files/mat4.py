"""MATLAB's level 4 MAT-file (`save -v4`), which SciPy reads whole."""

import re
from pathlib import Path

import numpy as np

from nearfix.array_files.variables import Variable

_START = re.compile(rb"([\x00-\x34]\0\0\0.{8}[\0\1]\0\0\0.\0\0\0|\0\0[\3\4].{9}\0\0\0[\0\1]\0\0\0.)[A-Za-z]", re.DOTALL)
"""The format has no signature. It starts with a type, two sizes, a flag and a name, in either byte order."""


def is_mat4(head: bytes) -> bool:
    return _START.match(head) is not None


def read_mat4(path: Path) -> list[Variable]:
    from scipy.io import loadmat

    variables = []
    for name, values in loadmat(path, appendmat=False).items():
        if isinstance(values, np.ndarray):
            variables.append(Variable.of_texts(name, values) if values.dtype.kind == "U" else Variable.of(name, values))
    return variables
