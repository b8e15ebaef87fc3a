// The exact dynamic stiffness of one layer, and the derivatives of its energy.
// ifdg_gpu/backend/cpu/modes/layer_stiffness.py explains each step. Single precision would not do:
// P and S waves become alike where the phase velocity is far below the layer's own.
#pragma once

constexpr double PI = 3.14159265358979323846, OPAQUE = 20.0, ENDLESS = 1e30;
constexpr double GRAZING_IN_SOLID = 1e-13, GRAZING_IN_WATER = 1e-9;

struct Symmetric { double xx, xz, zz; };
struct Motion { double u, w; };
struct Layer { double thickness, vp, vs, density; };
struct Wave { double decay, cosh, sinh, quarter_turns; };
struct Stiffness { Symmetric mean, coupling; double clamped_modes, scale; };
struct Pivot { Symmetric inverse; double determinant, negatives; };

// A column is (4, layer). Its last layer is the half-space.
__device__ inline Layer layer_of(const double* column, index_t count, index_t n) {
    return {n < count - 1 ? column[n] : ENDLESS, column[count + n], column[2 * count + n],
            column[3 * count + n]};
}

__device__ inline bool is_in_use(Layer layer, int love) {
    return layer.thickness > 0 && (layer.vs > 0 || !love);
}

__device__ inline Wave wave_of(double speed, double c, double half, double grazing) {
    double decay = 1 - c * c / (speed * speed);
    decay = fabs(decay) > grazing ? decay : grazing;
    const bool oscillates = decay < 0;
    const double q = sqrt(fabs(decay)), sign = oscillates ? -1 : 1, phase = q * half;
    const double half_turns = oscillates ? floor(phase / PI + 0.5) : 0;
    const double rest = 0.25 * (oscillates ? phase - PI * half_turns : fmin(phase, OPAQUE));
    const double w = sign * rest * rest;
    const double s4 = rest * (34459425 + w * (4729725 + w * (135135 + w * (990 + w))));
    const double c4 = 34459425 + w * (16216200 + w * (945945 + w * (13860 + w * 45)));
    const double s2 = 2 * s4 * c4, c2 = c4 * c4 + sign * s4 * s4;
    const double shrink = 1 / (q * (oscillates ? c2 * c2 + s2 * s2 : (c2 + s2) * (c2 + s2)));
    return {decay, (c2 * c2 + sign * s2 * s2) * shrink * q, 2 * s2 * c2 * shrink,
            2 * half_turns - (rest < 0)};
}

__device__ inline Stiffness from_parts(Symmetric even, Symmetric odd, double clamped, double scale) {
    return {{0.5 * (even.xx + odd.xx), 0.5 * (even.xz + odd.xz), 0.5 * (even.zz + odd.zz)},
            {0.5 * (even.xx - odd.xx), 0.5 * (even.xz - odd.xz), 0.5 * (even.zz - odd.zz)},
            clamped, scale};
}

__device__ inline Stiffness stiffness_of(Layer layer, double c, double k, int love) {
    const double half = 0.5 * k * layer.thickness, inertia = layer.density * c * c;
    const double modulus = layer.density * layer.vs * layer.vs;
    if (layer.vs == 0) {
        const Wave p = wave_of(layer.vp, c, half, GRAZING_IN_WATER);
        const double both = -inertia / (p.decay * p.sinh * p.cosh);
        return from_parts({0, 0, both * p.cosh * p.cosh}, {0, 0, both * p.decay * p.sinh * p.sinh},
                          p.quarter_turns + (p.decay < 0) - 1, 2 / both);
    }
    const Wave s = wave_of(layer.vs, c, half, GRAZING_IN_SOLID);
    if (love) {
        const double both = modulus / (s.sinh * s.cosh);
        return from_parts({both * s.decay * s.sinh * s.sinh, 0, 0}, {both * s.cosh * s.cosh, 0, 0},
                          s.quarter_turns, 2 / both);
    }
    const Wave p = wave_of(layer.vp, c, half, GRAZING_IN_SOLID);
    const double one = p.cosh * s.sinh, other = p.sinh * s.cosh;
    const double even_det = one - p.decay * other, odd_det = other - s.decay * one;
    const double both = inertia / (even_det * odd_det), e = both * odd_det, o = both * even_det;
    const double sines = p.sinh * s.sinh, cosines = p.cosh * s.cosh;
    const Symmetric even = {e * p.decay * sines, e * one - 2 * modulus, e * cosines};
    const Symmetric odd = {o * cosines, o * other - 2 * modulus, o * s.decay * sines};
    const double sliding = p.quarter_turns + (p.decay < 0) + s.quarter_turns;
    return from_parts(even, odd, sliding - (even.xx < 0) - (odd.xx < 0), 4 / (both * inertia));
}

// Adds a wave's share of the derivatives by ln(thickness) and by ln(speed).
__device__ inline void add_energies(Wave wave, double half, double even, double odd, double factor,
                                    double& by_thickness, double& by_speed) {
    const double z = wave.decay * half * half, both = wave.sinh * wave.cosh;
    const double through =
        z < OPAQUE * OPAQUE ? wave.cosh * wave.cosh - wave.decay * wave.sinh * wave.sinh : 0;
    const double by_decay = fabs(z) < 1e-3
        ? wave.cosh * wave.cosh * half * half * half * (-1. / 3 + z * (4. / 15 - z * 17 / 105))
        : (half * through - both) / (2 * wave.decay);
    by_thickness += factor * 0.5 * half * through * (even * even * wave.decay - odd * odd);
    by_speed += factor * (1 - wave.decay)
        * (even * even * (both + wave.decay * by_decay) - odd * odd * by_decay);
}

// Returns the derivatives of the layer's energy by the logarithm of each of its properties.
__device__ inline Layer energies_of(Layer layer, double c, double k, int love, Motion top,
                                    Motion bottom) {
    const double half = 0.5 * k * layer.thickness, inertia = layer.density * c * c;
    const double modulus = layer.density * layer.vs * layer.vs;
    const Motion even = {bottom.u + top.u, bottom.w - top.w};
    const Motion odd = {bottom.u - top.u, bottom.w + top.w};
    Layer by = {0, 0, 0, 0};
    if (layer.vs == 0) {
        const Wave p = wave_of(layer.vp, c, half, GRAZING_IN_WATER);
        const double p_even = even.w / (p.decay * p.sinh), p_odd = odd.w / p.cosh;
        add_energies(p, half, p_even, p_odd, inertia, by.thickness, by.vp);
        by.density = -0.5 * inertia * (even.w * p_even * p.cosh + odd.w * p_odd * p.sinh);
        return by;
    }
    const Wave s = wave_of(layer.vs, c, half, GRAZING_IN_SOLID);
    if (love) {
        const double s_even = even.u / s.cosh, s_odd = odd.u / s.sinh;
        by.density = 0.5 * modulus * (even.u * s_even * s.decay * s.sinh + odd.u * s_odd * s.cosh);
        by.vs = 2 * by.density;
        add_energies(s, half, s_even, s_odd, modulus, by.thickness, by.vs);
        return by;
    }
    const Wave p = wave_of(layer.vp, c, half, GRAZING_IN_SOLID);
    const double one = p.cosh * s.sinh, other = p.sinh * s.cosh;
    const double e = 1 / (one - p.decay * other), o = 1 / (other - s.decay * one);
    const double p_even = e * (even.u * s.sinh + even.w * s.cosh);
    const double s_odd = e * (even.w * p.cosh + even.u * p.decay * p.sinh);
    const double p_odd = o * (odd.u * s.cosh + odd.w * s.decay * s.sinh);
    const double s_even = o * (odd.w * p.sinh + odd.u * p.cosh);
    const double work = even.u * s_odd * s.sinh + even.w * p_even * p.cosh
        + odd.u * s_even * s.cosh + odd.w * p_odd * p.sinh;
    const double twist = 2 * modulus * (even.u * even.w + odd.u * odd.w);
    by.vs = -2 * twist, by.density = 0.5 * inertia * work - twist;
    add_energies(p, half, p_even, p_odd, inertia, by.thickness, by.vp);
    add_energies(s, half, s_even, s_odd, inertia, by.thickness, by.vs);
    return by;
}

__device__ inline Symmetric mirrored(Symmetric m) { return {m.xx, -m.xz, m.zz}; }

// A direction with no stiffness at all, such as x in water, is left out.
__device__ inline Pivot invert_sum(Symmetric one, Symmetric other) {
    const double xx = one.xx + other.xx, xz = one.xz + other.xz, zz = one.zz + other.zz;
    const double a = xx != 0 ? xx : 1, d = zz != 0 ? zz : 1, exact = a * d - xz * xz;
    const double determinant = exact != 0 ? exact : 1e-16 * a * d, share = 1 / determinant;
    return {{xx != 0 ? d * share : 0, -xz * share, zz != 0 ? a * share : 0}, determinant,
            determinant < 0 ? 1.0 : a < 0 ? 2.0 : 0.0};
}

// The stiffness at one face of a layer, given the inverse pivot of the other.
__device__ inline Symmetric condense(Symmetric mean, Symmetric b, Symmetric g) {
    const double p = b.xx * g.xx + b.xz * g.xz, q = b.xx * g.xz + b.xz * g.zz;
    const double r = b.xz * g.xx + b.zz * g.xz, s = b.xz * g.xz + b.zz * g.zz;
    return {mean.xx - p * b.xx - q * b.xz, mean.xz - p * b.xz - q * b.zz,
            mean.zz - r * b.xz - s * b.zz};
}
