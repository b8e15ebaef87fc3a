// Surface-wave modes of layered columns. A thread takes one frequency of one column: x runs over
// both, so that a warp is full however few frequencies there are.
#include "common.cuh"
#include "layer_stiffness.cuh"

constexpr double FIRST_STEP = 1e-4, INSEPARABLE = 1e-13, UNLIMITED = 1e300;
constexpr int PATIENCE = 40, MOST_ROUNDS = 100;

struct Count { double modes, determinant; };

// Eliminates the interfaces from the bottom up, and counts as Wittrick and Williams do.
__device__ inline Count count_modes(const double* column, index_t layer_count, double omega,
                                    double c, int love) {
    Symmetric below = {0, 0, 0};
    Count count = {0, 1};
    for (index_t n = layer_count - 1; n >= 0; --n) {
        const Layer layer = layer_of(column, layer_count, n);
        if (!is_in_use(layer, love)) continue;
        const Stiffness own = stiffness_of(layer, c, omega / c, love);
        if (n == layer_count - 1) {
            below = mirrored(own.mean);
            continue;
        }
        const Pivot pivot = invert_sum(own.mean, below);
        below = mirrored(condense(own.mean, own.coupling, pivot.inverse));
        count.modes += pivot.negatives + own.clamped_modes;
        count.determinant *= pivot.determinant * own.scale;
    }
    const Pivot top = invert_sum(below, {0, 0, 0});
    return {count.modes + top.negatives, count.determinant * top.determinant};
}

extern "C" __global__ void mode_counts(
    const double* __restrict__ layers, const double* __restrict__ omega,
    const double* __restrict__ velocity, index_t* __restrict__ counts, index_t columns,
    index_t layer_count, index_t frequencies, index_t velocities, int love) {
    FOR_EACH(item, x, columns * frequencies * velocities) {
        const index_t n = item / (frequencies * velocities);
        const double c = velocity[n * velocities + item % velocities];
        counts[item] = (index_t)count_modes(layers + n * 4 * layer_count, layer_count,
                                            omega[item / velocities % frequencies], c, love).modes;
    }
}

extern "C" __global__ void modal_roots(
    const double* __restrict__ layers, const double* __restrict__ tasks, double* __restrict__ roots,
    index_t columns, index_t layer_count, index_t task_count, double tolerance, int love) {
    FOR_EACH(item, x, columns * task_count) {
        const double* column = layers + item / task_count * 4 * layer_count;
        const double* task = tasks + item / task_count * 5 * task_count + item % task_count;
        const double omega = task[0], level = task[task_count], unknown = nan("");
        double under = task[2 * task_count], over = task[3 * task_count], c = task[4 * task_count];
        double at_under = unknown, at_over = unknown, before = unknown, at_before = unknown;
        double last_step = UNLIMITED, earlier_step = UNLIMITED;
        bool has_root = false;
        if (!((c - under) * (over - c) > 0)) c = over;
        for (int round = 0; round < MOST_ROUNDS; ++round) {
            const Count count = count_modes(column, layer_count, omega, c, love);
            const bool is_over = count.modes > level, is_next = count.modes == level + is_over;
            const bool is_limit = c == over;
            const double value = is_next ? (is_over ? 1 : -1) * fabs(count.determinant) : unknown;
            if (is_over) {
                over = c, at_over = value, has_root = true;
            } else if (is_limit) {
                c = unknown;
                break;
            } else {
                under = c, at_under = value;
            }
            const double width = fabs(over - under), rise = at_over - at_under;
            if (width <= tolerance * c && rise > 0 && rise < UNLIMITED) {
                c = under - at_under / rise * (over - under);
                break;
            }
            if (width <= INSEPARABLE * c && has_root) break;

            const double toward = (is_over ? under : over) > c ? 1 : -1;
            const bool is_probe = round == 0 && !is_limit && is_next;
            double stride =
                is_probe ? FIRST_STEP * c : toward * value * (c - before) / (at_before - value);
            const bool is_closing = stride >= 0 && stride < 0.5 * earlier_step && round < PATIENCE;
            if (stride < 0.8 * tolerance * c) stride = 0.99 * tolerance * c;
            before = c, at_before = value, earlier_step = last_step;
            if (is_closing && stride < width) c += toward * stride;
            else c = has_root ? sqrt(under * over) : over;
            last_step = is_probe ? UNLIMITED : fabs(c - before);
        }
        roots[item] = c;
    }
}

// One thread's share of the scratch array (layer, row, item).
enum Row { MEAN = 0, COUPLING = 3, BELOW = 6, ABOVE = 9, ROWS = 12 };
struct Notes {
    double* first;
    index_t items;
    __device__ Symmetric get(index_t layer, Row row) const {
        const double* at = first + (layer * ROWS + row) * items;
        return {at[0], at[items], at[2 * items]};
    }
    __device__ void put(index_t layer, Row row, Symmetric m) const {
        double* at = first + (layer * ROWS + row) * items;
        at[0] = m.xx, at[items] = m.xz, at[2 * items] = m.zz;
    }
    // How a face of the layer moves under its load, when the other face has this motion.
    __device__ Motion follow(index_t layer, Row load, Motion other) const {
        const Symmetric b = get(layer, COUPLING);
        const Symmetric g = invert_sum(get(layer, MEAN), get(layer, load)).inverse;
        const double x = b.xx * other.u + b.xz * other.w, z = b.xz * other.u + b.zz * other.w;
        return {-g.xx * x - g.xz * z, -g.xz * x - g.zz * z};
    }
};

// A shape is followed up and down from the interface that moves most.
extern "C" __global__ void modal_sensitivities(
    const double* __restrict__ layers, const double* __restrict__ omega,
    const double* __restrict__ roots, double* __restrict__ scratch, double* __restrict__ found,
    index_t columns, index_t layer_count, index_t task_count, int love) {
    FOR_EACH(item, x, columns * task_count) {
        const double* column = layers + item / task_count * 4 * layer_count;
        const double c = roots[item], k = omega[item % task_count] / c;
        const Notes notes = {scratch + item, columns * task_count};
        const index_t last = layer_count - 1, plane = layer_count * task_count;
        double* out = found + item / task_count * 4 * plane + item % task_count;

        Symmetric load = {0, 0, 0};
        for (index_t n = 0; n <= last; ++n) {
            const Layer layer = layer_of(column, layer_count, n);
            if (!is_in_use(layer, love)) continue;
            const Stiffness own = stiffness_of(layer, c, k, love);
            notes.put(n, MEAN, own.mean), notes.put(n, COUPLING, own.coupling);
            notes.put(n, ABOVE, mirrored(load));
            load = condense(own.mean, own.coupling, invert_sum(own.mean, mirrored(load)).inverse);
        }
        index_t start = last;
        Motion first = {nan(""), nan("")};
        double best = 0;
        for (index_t n = last; n >= 0; --n) {
            if (!is_in_use(layer_of(column, layer_count, n), love)) continue;
            const Symmetric mean = notes.get(n, MEAN);
            notes.put(n, BELOW, load);
            load = mirrored(n == last
                ? mean : condense(mean, notes.get(n, COUPLING), invert_sum(mean, load).inverse));
            const Symmetric g = invert_sum(mirrored(notes.get(n, ABOVE)), load).inverse;
            const double strength = fabs(g.xx) + fabs(g.zz);
            if (strength > best) {
                best = strength, start = n;
                first = fabs(g.xx) > fabs(g.zz) ? Motion{g.xx / best, g.xz / best}
                                                : Motion{g.xz / best, g.zz / best};
            }
        }

        double total = 0;
        Motion near = first;
        for (index_t turn = 0; turn <= last; ++turn) {
            const bool is_down = start + turn <= last;
            const index_t n = is_down ? start + turn : last - turn;
            if (n == start - 1) near = first;
            const Layer layer = layer_of(column, layer_count, n);
            Layer by = {0, 0, 0, 0};
            if (is_in_use(layer, love)) {
                Motion far = {0, 0};
                if (n < last) {
                    far = notes.follow(n, is_down ? BELOW : ABOVE, {near.u, is_down ? -near.w : near.w});
                    if (!is_down) far.w = -far.w;
                }
                by = energies_of(layer, c, k, love, is_down ? near : far, is_down ? far : near);
                near = far, total += by.thickness + by.vp + by.vs;
            }
            double* at = out + n * task_count;
            at[0] = by.thickness, at[plane] = by.vp, at[2 * plane] = by.vs, at[3 * plane] = by.density;
        }
        for (index_t row = 0; row < 4 * layer_count; ++row) {
            const bool counts = is_in_use(layer_of(column, layer_count, row % layer_count), love);
            if (counts) out[row * task_count] /= total;
        }
    }
}
