"""What a default run asks of a GPU, for each further gather and for its final maps."""

from collections import Counter
from unittest import mock

from ifdg_gpu import phase_velocity
from ifdg_gpu.gradiometry.stacking import Stack


def count_run(gpu, gathers, **settings):
    """Return the cube, and the counts of launches and copies in the stack and after it."""
    marks, adders, finish = [], Stack.adders, Stack.finish

    def mark():
        marks.append(gpu.counts + Counter(launches=gpu.launches.total()))

    def marked_adders(stack, resources, sums, tasks):
        # The first gather also sends the matrices, and every stream begins with its masks.
        stack._held.clear()
        sides = stack.outline.together
        for part in (tasks[:sides], tasks[sides : 2 * sides]):
            yield from adders(stack, resources, sums, part)
            mark()
        yield from adders(stack, resources, sums, tasks[2 * sides :])

    def marked_finish(*given):
        mark()
        finish(*given)
        mark()

    with mock.patch.multiple(Stack, adders=marked_adders, finish=marked_finish):
        cube = phase_velocity(gathers, backend="cuda", **settings)
    first, second, stacked, finished = marks
    further, count = (stacked - second) - (second - first), gathers.sizes["source"] - 3
    return cube, {name: total / count for name, total in further.items()}, finished - stacked
