"""What the pursuit and the refinement ask of a radio. A signal is one snapshot, with its paths' responses."""

from nearfix.estimation.paths.kernels.fit import Equations, Fit
from nearfix.estimation.paths.kernels.general import GeneralRadio, GeneralSignal
from nearfix.estimation.paths.kernels.general import evaluate as evaluate_general
from nearfix.estimation.paths.kernels.general import listen as listen_general
from nearfix.estimation.paths.kernels.general import write_channel as write_general
from nearfix.estimation.paths.kernels.general_equations import linearise as linearise_general
from nearfix.estimation.paths.kernels.line import LineRadio, LineSignal
from nearfix.estimation.paths.kernels.line import evaluate as evaluate_line
from nearfix.estimation.paths.kernels.line import linearise as linearise_line
from nearfix.estimation.paths.kernels.line import listen as listen_line
from nearfix.estimation.paths.kernels.line import write_channel as write_line
from nearfix.numerics.jit import by_kind
from nearfix.types import ComplexArray, FloatArray, IntArray

KernelRadio = LineRadio | GeneralRadio
Signal = LineSignal | GeneralSignal


@by_kind({LineRadio: listen_line, GeneralRadio: listen_general})
def listen(radio: KernelRadio, snapshot: ComplexArray, alive: FloatArray, scale: float, paths: int) -> Signal:
    """The signal of snapshot / scale, shape (rows, subcarriers), without the rows where `alive` is zero."""
    raise NotImplementedError


@by_kind({LineSignal: evaluate_line, GeneralSignal: evaluate_general})
def evaluate(signal: Signal, fit: Fit, moved: IntArray, count: int) -> float:
    """Renew the responses of the paths that `moved`, subtract the first `count`, and return the residual's energy."""
    raise NotImplementedError


@by_kind({LineSignal: linearise_line, GeneralSignal: linearise_general})
def linearise(signal: Signal, fit: Fit, free: IntArray, moving: IntArray, equations: Equations) -> None:
    """Fill the equations of an evaluated fit for the `moving` paths' gains and `free` coordinates."""
    raise NotImplementedError


@by_kind({LineSignal: write_line, GeneralSignal: write_general})
def write_channel(signal: Signal, fit: Fit, count: int, scale: float, channel: ComplexArray) -> None:
    """Set `channel`, shape (antennas, subcarriers), to `scale` times the sum of an evaluated fit's paths.

    This is the signal's last use.
    """
    raise NotImplementedError
