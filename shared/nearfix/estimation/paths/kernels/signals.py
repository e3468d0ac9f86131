"""What the pursuit and the refinement ask of a radio: the residual of the paper's equation 27,

    e = y − W·Σ g_l·a(p_l),

its energy E = ‖e‖², and its normal equations. A signal holds one snapshot y, its paths' responses and its residual.
Each function has two forms, `line` and `general`, of which Numba compiles the one for the signal's type.
"""

from nearfix.estimation.paths.kernels import general, general_equations, line
from nearfix.estimation.paths.kernels.fit import NormalEquations, ParameterSpace, PathFit
from nearfix.estimation.paths.kernels.general import GeneralRadio, GeneralSignal
from nearfix.estimation.paths.kernels.line import LineRadio, LineSignal
from nearfix.numerics.jit import by_kind
from nearfix.types import ComplexArray, FloatArray, IntArray

KernelRadio = LineRadio | GeneralRadio
Signal = LineSignal | GeneralSignal


@by_kind({LineRadio: line.load_snapshot, GeneralRadio: general.load_snapshot})
def load_snapshot(
    radio: KernelRadio, snapshot: ComplexArray, live_rows: FloatArray, scale: float, paths: int
) -> Signal:
    """The signal of y = snapshot / scale, shape (rows, subcarriers), with room for so many paths.

    Rows where `live_rows` is zero are left out of y, of the model and of E.
    """
    raise NotImplementedError


@by_kind({LineSignal: line.evaluate, GeneralSignal: general.evaluate})
def evaluate(signal: Signal, fit: PathFit, moved: IntArray, count: int) -> float:
    """Compute the responses of the `moved` paths anew, and the residual of the first `count` paths. Returns E.

    A fit is "evaluated" while the signal's responses and residual are those of its paths.
    """
    raise NotImplementedError


@by_kind({LineSignal: line.linearise, GeneralSignal: general_equations.linearise})
def linearise(
    signal: Signal, space: ParameterSpace, fit: PathFit, moving: IntArray, equations: NormalEquations
) -> None:
    """Fill the normal equations of an evaluated fit, for the gains and free coordinates of the `moving` paths."""
    raise NotImplementedError


@by_kind({LineSignal: line.write_channel, GeneralSignal: general.write_channel})
def write_channel(signal: Signal, fit: PathFit, count: int, scale: float, channel: ComplexArray) -> None:
    """Set `channel`, shape (antennas, subcarriers), to scale·Σ g_l·a(p_l) over the paths of an evaluated fit.

    It may overwrite the residual, so the fit is no longer evaluated afterwards.
    """
    raise NotImplementedError
