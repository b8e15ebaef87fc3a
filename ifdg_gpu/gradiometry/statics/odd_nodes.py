"""Finding the single nodes that disagree with their neighbours."""

import numpy as np

from ifdg_gpu.datasets.arrays import HostArray
from ifdg_gpu.gradiometry.neighbours.kriging import median_of_known
from ifdg_gpu.gradiometry.statics.comparison import NeighbourComparison

_ROUNDS = 10
# As shares of a node's power. A node that is off by less is left as it is, or is not left out.
_LEAST_MISFIT, _LEAST_NOISE = 4e-4, 5e-3
# Factors on the neighbours' power, and on the error that a prediction is expected to have.
_LOUD, _DOUBT = 10, 20
# The gain of a fainter node is lost in the rounding of its residual.
_FAINTEST = 1e-5


def repair_odd_nodes(field: NeighbourComparison) -> tuple[HostArray, HostArray]:
    """Divide out odd gains, and stop trusting noisy nodes. Return the gains and those nodes."""
    gains, noisy = _judge_odd_nodes(field)
    if (gains != 1).any() or noisy.any():
        field.values *= (1 / gains).astype(np.float32)[:, None]
        field.usable = field.usable & ~noisy
        field.compare(field.usable)
    return gains, noisy


def _find_suspects(field: NeighbourComparison) -> HostArray:
    """Set aside the worst node of each neighbourhood, until the rest agree."""
    power = np.nansum(np.abs(field.values) ** 2 * field.spreading, axis=1, dtype=np.float64)
    power /= np.maximum((np.isfinite(field.values) * field.spreading > 0).sum(axis=1), 1)
    suspects = np.zeros(len(power), bool)
    loud = np.flatnonzero(field.usable & (power > _LOUD * np.median(power[field.usable])))
    around = field.of_neighbours(np.where(field.usable, power, np.nan), loud, 0.5)
    suspects[loud] = power[loud] > _LOUD * around
    for _ in range(_ROUNDS):
        field.compare(field.usable & ~suspects)
        agreement, misfits = field.agreement, np.where(suspects, np.nan, field.misfits())
        typical = np.nan_to_num(median_of_known(misfits))
        is_negative = agreement.gain < -4 * np.sqrt(agreement.unexplained / agreement.freedom)
        is_odd = (misfits > _LEAST_MISFIT) & (misfits > field.tolerance() * typical)
        odd = np.flatnonzero(is_odd | (is_negative & np.isfinite(misfits)))
        worst = odd[misfits[odd] >= field.of_neighbours(misfits, odd, 1)]
        if worst.size == 0:
            break
        suspects[worst] = True
    else:
        field.compare(field.usable & ~suspects)
    return suspects


def _judge_odd_nodes(field: NeighbourComparison) -> tuple[HostArray, HostArray]:
    """Return the gains of the nodes that stand out, 1 elsewhere; and which are noisy."""
    suspects = _find_suspects(field)
    agreement, misfits, nodes = field.agreement, field.misfits(), np.flatnonzero(suspects)
    # Where the medium or the source makes a whole patch hard to predict, no node is to blame.
    usual = field.of_neighbours(np.where(suspects, np.nan, misfits), nodes, 0.75)
    gain, unexplained = agreement.gain[nodes], agreement.unexplained[nodes]
    stands_out = misfits[nodes] > np.maximum(field.tolerance()[nodes] * usual, _LEAST_MISFIT)
    # Stations with wide gaps round them are hard to predict, whatever the others show.
    doubt = _DOUBT * field.predictor.variance[nodes]
    stands_out &= unexplained + (gain - 1) ** 2 > doubt
    # What would be left after dividing by the gain, as a misfit and as a share of the power.
    noise = unexplained / np.maximum(gain * gain, 1e-30)
    left = misfits[nodes] * noise / np.maximum(unexplained + (gain - 1) ** 2, 1e-30)
    is_noisy = (
        stands_out
        & (np.minimum(noise, left) > _LEAST_NOISE)
        & (left > field.tolerance()[nodes] * usual)
    )
    is_noisy |= stands_out & (np.abs(gain) < _FAINTEST)
    # A single sample cannot tell a reversed node with an odd gain from a spike.
    is_noisy |= stands_out & (agreement.freedom[nodes] < 3) & (gain < 0) & (abs(gain + 1) > 0.35)
    error = np.sqrt(unexplained / agreement.freedom[nodes])
    is_reversed = (gain < -4 * error) & (stands_out | (agreement.freedom[nodes] >= 3))
    is_reversed &= np.isfinite(misfits[nodes])
    is_scaled = stands_out & (np.abs(np.abs(gain) - 1) > 3 * error)

    gains, noisy = np.ones(len(suspects)), np.zeros(len(suspects), bool)
    found = np.where(is_scaled, gain, np.where(is_reversed, -1, 1))
    gains[nodes], noisy[nodes] = np.where(is_noisy, 1, found), is_noisy
    return gains, noisy
