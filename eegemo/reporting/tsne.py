"""t-SNE (van der Maaten and Hinton, 2008) of the few hundred points that a figure shows.

scikit-learn's is made for many more. For so few, the exact gradient is a handful of array
operations, which take a tenth of the time of its tree. The schedule is that of its defaults.
"""

import numpy as np

from eegemo.core.threads import one_blas_thread

# A point has about this many neighbours.
_PERPLEXITY = 30
# Each step halves the range, in its logarithm, in which a point's bandwidth is sought.
_N_BISECTIONS = 24
_LOG_PRECISION_LIMIT = 30.0
# The map starts from the leading principal components, shrunk to this spread.
_START_SPREAD = 1e-4
_LEARNING_RATE = 50.0
# Each stage's steps, the factor on the attraction, and the momentum. The first forms the clusters.
_STAGES = ((250, 12.0, 0.5), (150, 1.0, 0.8))
# A coordinate's step grows while it keeps its direction, and shrinks when it turns.
_GAIN_GROWTH = 0.2
_GAIN_DECAY = 0.8
_MIN_GAIN = 0.01


def tsne(points: np.ndarray) -> np.ndarray:
    """Map (points, dimensions) to (points, 2). The same points always give the same map."""
    centred = points - points.mean(axis=0, dtype=np.float64)
    with one_blas_thread():
        affinities = _affinities(centred).astype(np.float32)
        places = _start(centred).astype(np.float32)
        for n_steps, exaggeration, momentum in _STAGES:
            places = _descend(places, exaggeration * affinities, n_steps, momentum)
    return places


def _affinities(points: np.ndarray) -> np.ndarray:
    """Return how likely each two points are to be neighbours. The matrix sums to 1."""
    n_points = len(points)
    perplexity = min(_PERPLEXITY, (n_points - 1) / 3)
    n_neighbours = min(n_points - 1, int(3 * perplexity + 1))  # further ones weigh nearly nothing
    products = points @ points.T
    squares = products.diagonal()
    distances = squares[:, None] + squares - 2 * products
    np.fill_diagonal(distances, np.inf)
    neighbours = np.argpartition(distances, n_neighbours - 1, axis=1)[:, :n_neighbours]
    shares = _neighbour_shares(np.take_along_axis(distances, neighbours, axis=1), perplexity)

    affinities = np.zeros_like(distances)
    np.put_along_axis(affinities, neighbours, shares, axis=1)
    return (affinities + affinities.T) / (2 * n_points)


def _neighbour_shares(distances: np.ndarray, perplexity: float) -> np.ndarray:
    """Weigh each row of squared distances by a Gaussian, as wide as this perplexity asks."""
    excess = distances - distances.min(axis=1, keepdims=True)
    excess /= excess.mean() or 1.0
    log_precision = np.zeros((len(excess), 1))
    step = _LOG_PRECISION_LIMIT
    for _ in range(_N_BISECTIONS):
        exponents = np.exp(log_precision) * excess
        weights = np.exp(-exponents)
        totals = weights.sum(axis=1, keepdims=True)
        entropy = np.log(totals) + (weights * exponents).sum(axis=1, keepdims=True) / totals
        step /= 2
        log_precision += np.where(entropy > np.log(perplexity), step, -step)
    return weights / totals


def _start(centred: np.ndarray) -> np.ndarray:
    """Return the two leading principal components. The second is 0 if there is only one."""
    _, _, directions = np.linalg.svd(centred, full_matrices=False)
    places = np.zeros((len(centred), 2))
    for axis, direction in enumerate(directions[:2]):
        sign = np.sign(direction[np.abs(direction).argmax()])  # LAPACK may return either
        places[:, axis] = sign * centred @ direction
    return _START_SPREAD * places / places[:, 0].std()


def _descend(
    places: np.ndarray, attraction: np.ndarray, n_steps: int, momentum: float
) -> np.ndarray:
    """Move the points down the gradient, with momentum and a gain for each coordinate."""
    velocity = np.zeros_like(places)
    gains = np.ones_like(places)
    scratch = np.empty((2, *attraction.shape), attraction.dtype)
    for _ in range(n_steps):
        gradient = _gradient(places, attraction, scratch)
        keeps_direction = velocity * gradient < 0
        gains = np.where(keeps_direction, gains + _GAIN_GROWTH, gains * _GAIN_DECAY)
        gains = np.maximum(gains, _MIN_GAIN)
        velocity = momentum * velocity - _LEARNING_RATE * gains * gradient
        places = places + velocity
    return places


def _gradient(places: np.ndarray, attraction: np.ndarray, scratch: np.ndarray) -> np.ndarray:
    """Return the gradient of the Kullback–Leibler divergence. `scratch` holds two matrices."""
    nearness, forces = scratch
    squares = np.square(places).sum(axis=1, keepdims=True)
    ones = np.ones_like(squares)
    # One product gives 1 + |a|² + |b|² − 2 a·b for each two places a and b.
    left = np.hstack([places, ones, 1 + squares])
    right = np.hstack([-2 * places, squares, ones])
    np.matmul(left, right.T, out=nearness)
    np.divide(1, nearness, out=nearness)
    np.fill_diagonal(nearness, 0)

    total = (nearness @ ones).sum()
    np.multiply(nearness, -1 / total, out=forces)
    forces += attraction
    forces *= nearness
    sums = forces @ left  # of the forces times the other places, and of the forces alone
    return 4 * (sums[:, 2:3] * places - sums[:, :2])
