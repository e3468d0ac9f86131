"""The Fisher information of paths in samples y = W·Σ g_l·a(path l) + n, with white complex noise n.

Every bound treats all paths' complex gains as unknown, so the whole matrix is inverted before a block is taken.
`coordinates` has shape (paths, 4), and `gains` (paths,).
"""

import numpy as np
from numpy.typing import ArrayLike

from nearfix.model.radio import Radio
from nearfix.types import ComplexArray, FloatArray


def channel_jacobian(radio: Radio, coordinates: ArrayLike, gains: ArrayLike, behind: ArrayLike = False) -> ComplexArray:
    """Derivative of the channel by (Re g, Im g, the observed coordinates) of each path in turn.

    The shape is (paths·unknowns, antennas[, subcarriers]). It is zero for a coordinate that the radio does not measure.
    """
    response = radio.response(coordinates, behind)[:, None]
    response[:, :, ~radio.live] = 0
    slopes = radio.phase_slopes(coordinates, behind)[:, radio.observes]
    slopes[:, [coordinate not in radio.measures for coordinate in radio.observes]] = 0
    moved = 1j * np.reshape(gains, (-1, *[1] * (slopes.ndim - 1))) * slopes * response
    return np.concatenate([response, 1j * response, moved], axis=1).reshape(-1, *radio.channel_shape)


def gram(vectors: ComplexArray) -> FloatArray:
    """Re(JᴴJ), with the columns of J along the first axis of `vectors`."""
    flat = vectors.reshape(len(vectors), -1)
    return np.asarray((flat.conj() @ flat.T).real)


def inverse_gram(responses: ComplexArray) -> ComplexArray:
    """(AᴴA)⁻¹ for responses (..., paths, samples), the columns of A. A ridge keeps it finite where two coincide."""
    products = responses.conj() @ responses.mT
    ridge = 1e-12 * np.sum(np.abs(responses) ** 2, axis=(-2, -1)) + 1e-100
    return np.asarray(np.linalg.inv(products + ridge[..., None, None] * np.eye(responses.shape[-2])), np.complex128)


def projected_gram(responses: ComplexArray, inverse: ComplexArray, derivatives: ComplexArray) -> ComplexArray:
    """Dᴴ·(I − A·(AᴴA)⁻¹·Aᴴ)·D for derivatives (..., any, samples), where `inverse` is the `inverse_gram`.

    It is what the derivatives tell once the gains have absorbed all they can. A look with the gains g, repeated for
    each of a path's derivatives, has the information (2/σ²)·Re(conj(g_i)·this_ij·g_j).
    """
    overlaps = responses.conj() @ derivatives.mT
    return np.asarray(derivatives.conj() @ derivatives.mT - overlaps.conj().mT @ inverse @ overlaps)


def unknowns_bound(radio: Radio, jacobian: ComplexArray, noise_variance: float) -> FloatArray:
    """Bound on the covariance of all the unknowns of a `channel_jacobian`."""
    return _inverse(2 * gram(radio.combine(jacobian)), noise_variance)


def _inverse(information: FloatArray, noise_variance: float) -> FloatArray:
    scales = np.maximum(np.sqrt(np.diag(information)), 1e-100)
    # The ridge turns an unobservable direction, such as the range on the axis, into a huge variance.
    inverse = np.linalg.inv(information / np.outer(scales, scales) + 1e-13 * np.eye(len(scales)))
    return np.asarray(noise_variance * (inverse + inverse.T) / 2 / np.outer(scales, scales))


def coordinate_bounds(
    radio: Radio, coordinates: ArrayLike, gains: ArrayLike, noise_variance: float, behind: ArrayLike = False
) -> FloatArray:
    """Bound on the covariance of each path's observed coordinates, shape (paths, observed, observed).

    `gains` may also have shape (paths, looks), for looks that share the coordinates.
    """
    if np.ndim(gains) == 2:
        return _bounds_of_looks(radio, coordinates, np.asarray(gains, np.complex128), noise_variance, behind)
    covariance = unknowns_bound(radio, channel_jacobian(radio, coordinates, gains, behind), noise_variance)
    size = len(radio.observes)
    blocks = [covariance[i : i + size, i : i + size] for i in range(2, len(covariance), 2 + size)]
    return np.array(blocks).reshape(-1, size, size)


def _bounds_of_looks(
    radio: Radio, coordinates: ArrayLike, gains: ComplexArray, noise_variance: float, behind: ArrayLike
) -> FloatArray:
    count, size = len(gains), len(radio.observes)
    columns = radio.combine(channel_jacobian(radio, coordinates, np.ones(count), behind)).reshape(count, 2 + size, -1)
    responses, derivatives = columns[:, 0], columns[:, 2:].reshape(count * size, -1)
    repeated = np.repeat(gains, size, axis=0)
    information = projected_gram(responses, inverse_gram(responses), derivatives) * (repeated.conj() @ repeated.T)
    covariance = _inverse(2 * information.real, noise_variance)
    return np.asarray(np.einsum("papb->pab", covariance.reshape(count, size, count, size)))
