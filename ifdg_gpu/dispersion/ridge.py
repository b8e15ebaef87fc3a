"""Following the strongest continuous ridge of a dispersion panel."""

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray

# A path gains the power along it, by ln(frequency), and pays this for each unit of ln(velocity).
_COST_OF_CLIMBING = 0.15
# A peak this much weaker than the strongest at its frequency may be only a side lobe of that.
_LEAST_SHARE = 0.25


def pick_ridge(
    power: HostArray,
    frequencies: HostArray,
    velocities: HostArray,
    limits: tuple[HostArray, HostArray],
    noise: float,
) -> tuple[HostArray, HostArray]:
    """Return the ridge's velocity (m/s) and power at each frequency, or NaN.

    A pick is a peak of more than `noise`, between that frequency's `limits` (m/s).
    """
    velocities, columns = np.unique(velocities, return_index=True)
    power, picks = power[:, columns], np.full((2, len(frequencies)), np.nan)
    is_allowed = (velocities > limits[0][:, None]) & (velocities < limits[1][:, None])
    usable, order = np.where(is_allowed, power, 0), np.argsort(frequencies)
    path = _best_path(usable[order], np.log(frequencies[order]), np.log(velocities))
    for row, column in zip(order, path, strict=True):
        values = power[row]
        while (
            0 < column < len(values) - 1 and values[column] < values[column - 1 : column + 2].max()
        ):
            column += 1 if values[column + 1] > values[column - 1] else -1
        is_clear = usable[row, column] > max(noise, _LEAST_SHARE * usable[row].max())
        if is_clear and 0 < column < len(values) - 1:
            # A peak is symmetric in slowness.
            near = slice(column - 1, column + 2)
            a, b, _ = np.polyfit(velocities[column] / velocities[near] - 1, values[near], 2)
            picks[:, row] = velocities[column] / (1 - (b / (2 * a) if a < 0 else 0)), values[column]
    return picks[0], picks[1]


def _best_path(power: HostArray, log_frequency: HostArray, log_velocity: HostArray) -> list[int]:
    """Return a column for each row, by dynamic programming."""
    widths = np.gradient(log_frequency) if len(log_frequency) > 1 else np.ones(1)
    scores, height = power * widths[:, None], _COST_OF_CLIMBING * log_velocity
    for row in range(1, len(scores)):
        from_below = np.maximum.accumulate(scores[row - 1] + height) - height
        from_above = np.maximum.accumulate((scores[row - 1] - height)[::-1])[::-1] + height
        scores[row] += np.maximum(from_below, from_above)
    path = [int(scores[-1].argmax())]
    for row in scores[-2::-1]:
        path.append(int((row - np.abs(height - height[path[-1]])).argmax()))
    return path[::-1]
