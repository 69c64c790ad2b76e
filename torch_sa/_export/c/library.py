"""The functions that generated code may call. Each comes after those that it calls.

`benchmarks/soundness/c_functions.py` reads this text, and proves the error bounds that docs/c.md states. Run it after
any change.
"""

from __future__ import annotations

import re

SOURCE = r"""
/* The value as it is stored, so that the compiler cannot fuse the product that made it into only some of its uses. */
static float stored(float x)
{
    volatile float kept = x;
    return kept;
}

/* The sum of a[i] * b[i]. Four running totals let the products overlap. */
static float dot(const float *a, const float *b, int n)
{
    float total[4] = {0.0f, 0.0f, 0.0f, 0.0f};
    const int whole = n - n % 4;
    int i;
    for (i = 0; i < whole; i += 4) {
        total[0] += a[i] * b[i];
        total[1] += a[i + 1] * b[i + 1];
        total[2] += a[i + 2] * b[i + 2];
        total[3] += a[i + 3] * b[i + 3];
    }
    for (i = whole; i < n; ++i) {
        total[0] += a[i] * b[i];
    }
    return (total[0] + total[1]) + (total[2] + total[3]);
}

static float size_of(float x)
{
    return x < 0.0f ? -x : x;
}

static float larger(float a, float b)
{
    return (a < b || b != b) ? b : a;
}

static float smaller(float a, float b)
{
    return (a > b || b != b) ? b : a;
}

static float relu(float x)
{
    return x < 0.0f ? 0.0f : x;
}

static float clamp(float x, float low, float high)
{
    const float raised = x < low ? low : x;
    return raised > high ? high : raised;
}

/* From 2^23 on, every float is whole. */
static float towards_zero(float x)
{
    return size_of(x) < 8388608.0f ? (float)(int32_t)x : x;
}

static float round_down(float x)
{
    const float whole = towards_zero(x);
    return whole > x ? whole - 1.0f : whole;
}

/* Halves go to the even neighbour. */
static float round_even(float x)
{
    const float shift = x < 0.0f ? -8388608.0f : 8388608.0f;
    return size_of(x) < 8388608.0f ? (x + shift) - shift : x;
}

/* fmod, by long division. No step rounds, and each loop has at most 277 passes. */
static float rest_of(float a, float b)
{
    const float divisor = size_of(b);
    float rest = size_of(a);
    float part = divisor;
    if (!(rest <= FLT_MAX && divisor > 0.0f)) {
        return (a * 0.0f) / (divisor * 0.0f); /* NaN */
    }
    while (part + part <= rest) {
        part += part;
    }
    while (part >= divisor && part <= FLT_MAX) {
        rest = rest >= part ? rest - part : rest;
        part *= 0.5f;
    }
    return a < 0.0f ? -rest : rest;
}

/* The remainder with the divisor's sign. */
static float modulo(float a, float b)
{
    const float rest = rest_of(a, b);
    return (rest != 0.0f && (rest < 0.0f) != (b < 0.0f)) ? rest + b : rest;
}

/* The floor of the quotient of two whole numbers, of which a is at most 2^24 in size. No step rounds. */
static float quotient_down(float a, float b)
{
    const float rest = rest_of(a, b);
    const float quotient = (a - rest) / b;
    return (rest != 0.0f && (rest < 0.0f) != (b < 0.0f)) ? quotient - 1.0f : quotient;
}

/* z / sqrt(1 + z^2) */
static float sa_tanh(float z)
{
    const float held = clamp(z, -1073741824.0f, 1073741824.0f);
    return held / sqrtf(1.0f + held * held);
}

/* (1 + sa_tanh(x / 2)) / 2 */
static float sa_sigmoid(float x)
{
    return 0.5f + 0.5f * sa_tanh(0.5f * x);
}

/* x / 2 + sqrt(c + x^2 / 4), in a form that does not cancel. */
static float sa_softplus(float x, float c)
{
    const float half = 0.5f * size_of(x);
    return relu(x) + c / (half + sqrtf(c + half * half));
}

static uint32_t bits_of(float x)
{
    union { float number; uint32_t bits; } both;
    both.number = x;
    return both.bits;
}

static float from_bits(uint32_t bits)
{
    union { float number; uint32_t bits; } both;
    both.bits = bits;
    return both.number;
}

/* 2^k, for k from -126 to 127. */
static float two_to(int32_t k)
{
    return from_bits((uint32_t)(k + 127) << 23);
}

/* A positive normal x is mantissa_of(x) * 2^exponent_of(x), with a mantissa in [1, 2). */
static int32_t exponent_of(float x)
{
    return (int32_t)(bits_of(x) >> 23) - 127;
}

static float mantissa_of(float x)
{
    return from_bits((bits_of(x) & 0x007fffffu) | 0x3f800000u);
}

static int32_t nearest(float x)
{
    return (int32_t)(x < 0.0f ? x - 0.5f : x + 0.5f);
}

/* exp(r) - 1 for |r| < 0.36, by its Taylor series. */
static float expm1_near_zero(float r)
{
    const float tail = 4.16666667e-2f + r * (8.33333333e-3f + r * (1.38888889e-3f + r * 1.98412698e-4f));
    return r + r * r * (0.5f + r * (1.66666667e-1f + r * tail));
}

/* exp(x) = 2^k exp(x - k log 2). The first part of log 2 is so short that its product with k is exact. */
static float approx_exp(float x)
{
    if (!(x >= -87.0f)) {
        return x < 0.0f ? 0.0f : x;
    }
    if (x > 88.0f) {
        return x * FLT_MAX;
    }
    const int32_t k = nearest(x * 1.44269504f);
    const float r = (x - (float)k * 0.693359375f) + (float)k * 2.12194440e-4f;
    return (1.0f + expm1_near_zero(r)) * two_to(k);
}

static float approx_exp2(float x)
{
    if (!(x >= -125.0f)) {
        return x < 0.0f ? 0.0f : x;
    }
    if (x > 127.0f) {
        return x * FLT_MAX;
    }
    const int32_t k = nearest(x);
    return (1.0f + expm1_near_zero((x - (float)k) * 0.693147181f)) * two_to(k);
}

static float approx_expm1(float x)
{
    return size_of(x) < 0.35f ? expm1_near_zero(x) : approx_exp(x) - 1.0f;
}

/* log((1 + s) / (1 - s)) for |s| < 0.172, by its Taylor series. */
static float log_ratio(float s)
{
    const float z = s * s;
    return (s + s) + s * z * (6.66666667e-1f + z * (0.4f + z * (2.85714286e-1f + z * 2.22222222e-1f)));
}

static float approx_log(float x)
{
    if (!(x > 0.0f && x <= FLT_MAX)) {
        return x == 0.0f ? -FLT_MAX * (2.0f + x) : sqrtf(x); /* infinite or NaN */
    }
    const float normal = x < FLT_MIN ? x * 16777216.0f : x;
    const int32_t e = exponent_of(normal) - (x < FLT_MIN ? 24 : 0);
    const float m = mantissa_of(normal);
    if (m > 1.41421356f) {
        return (float)(e + 1) * 0.693147181f + log_ratio((m - 2.0f) / (m + 2.0f));
    }
    return (float)e * 0.693147181f + log_ratio((m - 1.0f) / (m + 1.0f));
}

static float approx_log2(float x)
{
    return stored(approx_log(x) * 1.44269504f);
}

static float approx_log10(float x)
{
    return stored(approx_log(x) * 0.434294482f);
}

static float approx_log1p(float x)
{
    return size_of(x) < 0.25f ? log_ratio(x / (2.0f + x)) : approx_log(1.0f + x);
}

/* x^n for n >= 0. */
static float whole_power(float x, int n)
{
    float product = 1.0f;
    int i;
    for (i = 0; i < n; ++i) {
        product *= x;
    }
    return stored(product);
}

/* x^f for f = high + low in (0, 1), where each part has at most 12 bits and so an exact product with x's exponent. */
static float fractional_power(float x, float high, float low)
{
    if (!(x > 0.0f && x <= FLT_MAX)) {
        return sqrtf(x); /* zero, infinite or NaN */
    }
    const float normal = x < FLT_MIN ? x * 16777216.0f : x;
    const float e = (float)(exponent_of(normal) - (x < FLT_MIN ? 24 : 0));
    const int32_t k = nearest(high * e);
    const float r = ((high * e - (float)k) + low * e) * 0.693147181f + (high + low) * approx_log(mantissa_of(normal));
    return approx_exp(r) * two_to(k / 2) * two_to(k - k / 2);
}

static float approx_tanh(float x)
{
    const float size = size_of(x);
    if (size < 0.25f) {
        const float z = x * x;
        return x - x * z * (3.33333333e-1f - z * (1.33333333e-1f - z * (5.39682540e-2f - z * 2.18694885e-2f)));
    }
    const float y = size > 10.0f ? 1.0f : 1.0f - 2.0f / (approx_exp(size + size) + 1.0f);
    return x < 0.0f ? -y : y;
}

static float approx_sigmoid(float x)
{
    const float e = approx_exp(-size_of(x));
    return (x < 0.0f ? e : 1.0f) / (1.0f + e);
}

static float approx_softplus(float x)
{
    return relu(x) + approx_log1p(approx_exp(-size_of(x)));
}

static float approx_silu(float x)
{
    return stored(x * approx_sigmoid(x));
}

static float approx_mish(float x)
{
    return stored(x * approx_tanh(approx_softplus(x)));
}

/* The Taylor series near zero, and beyond it a least-squares fit of (1 - erf x) exp(x^2). */
static float approx_erf(float x)
{
    const float size = size_of(x);
    if (size < 0.5f) {
        const float z = x * x;
        const float tail = 2.68661706e-2f - z * (5.22397763e-3f - z * 8.54832702e-4f);
        return stored(x * (1.12837917f - z * (3.76126389e-1f - z * (1.12837917e-1f - z * tail))));
    }
    if (size > 4.0f) {
        return x < 0.0f ? -1.0f : 1.0f;
    }
    const float t = 2.0f / (2.0f + size);
    const float fit = 0.274760306f + t * (0.347287446f + t * (0.0165360309f + t * (0.57073909f - t * 0.209420919f)));
    const float y = 1.0f - t * fit * approx_exp(-(x * x));
    return x < 0.0f ? -y : y;
}

static float approx_gelu(float x)
{
    return stored(0.5f * x * (1.0f + approx_erf(x * 0.707106781f)));
}

static float approx_gelu_tanh(float x)
{
    const float z = clamp(x, -10.0f, 10.0f);
    return stored(0.5f * x * (1.0f + approx_tanh(z * (0.797884561f + 3.56774081e-2f * z * z))));
}

static float approx_sinh(float x)
{
    const float e = approx_expm1(size_of(x));
    const float y = 0.5f * (e + (e > 1.0e8f ? 1.0f : e / (e + 1.0f)));
    return x < 0.0f ? -y : y;
}

static float approx_cosh(float x)
{
    const float e = approx_exp(size_of(x));
    return 0.5f * (e + 1.0f / e);
}

static float approx_asinh(float x)
{
    const float a = size_of(x);
    const float y = a > 4096.0f ? approx_log(a) + 0.693147181f : approx_log1p(a + a * a / (1.0f + sqrtf(1.0f + a * a)));
    return x < 0.0f ? -y : y;
}

/* atan(r) for |r| < 0.4143, by a least-squares fit. */
static float atan_near_zero(float r)
{
    const float z = r * r;
    return r - r * z * (0.333327264f - z * (0.199710041f - z * (0.138167739f - z * 0.0788136423f)));
}

static float approx_atan(float x)
{
    const float a = size_of(x);
    if (a < 0.414213562f) {
        return atan_near_zero(x);
    }
    const float y = a > 2.41421356f ? 1.57079633f - atan_near_zero(1.0f / a)
                                    : 0.785398163f + atan_near_zero((a - 1.0f) / (a + 1.0f));
    return x < 0.0f ? -y : y;
}

static float approx_atan2(float y, float x)
{
    if (size_of(y) > size_of(x)) {
        return (y < 0.0f ? -1.57079633f : 1.57079633f) - approx_atan(x / y);
    }
    const float angle = y == 0.0f ? y : approx_atan(y / x);
    return x < 0.0f ? angle + (y < 0.0f ? -3.14159265f : 3.14159265f) : angle;
}

static float approx_asin(float x)
{
    return 2.0f * approx_atan(x / (1.0f + sqrtf((1.0f - x) * (1.0f + x))));
}

static float approx_acos(float x)
{
    return 1.57079633f - approx_asin(x);
}

/* Splits x into q quarter turns and a rest of at most pi / 4, and returns q modulo 4. In integers, it multiplies x by
 * those 96 bits of 2 / pi that bear on the result, so the rest is accurate for every x. */
static uint32_t quarter_turns(float x, float *rest)
{
    static const uint32_t two_over_pi[8] = {
        0x00000000u, 0xa2f9836eu, 0x4e441529u, 0xfc2757d1u, 0xf534ddc0u, 0xdb629599u, 0x3c439041u, 0xfe5163abu,
    };
    uint64_t words[3];
    uint32_t i;
    if (!(size_of(x) > 0.785f && size_of(x) <= FLT_MAX)) {
        *rest = size_of(x) <= FLT_MAX ? x : x * 0.0f;
        return 0u;
    }
    const uint32_t first = ((bits_of(x) >> 23) & 0xffu) - 120u;
    const uint64_t m = (bits_of(x) & 0x007fffffu) | 0x00800000u;
    for (i = 0u; i < 3u; ++i) {
        const uint64_t pair = ((uint64_t)two_over_pi[first / 32u + i] << 32) | two_over_pi[first / 32u + i + 1u];
        words[i] = (uint32_t)(pair >> (32u - first % 32u));
    }
    const uint64_t turns = ((m * words[0]) << 32) + m * words[1] + ((m * words[2]) >> 32); /* 62 bits of fraction */
    const uint32_t q = (uint32_t)((turns + ((uint64_t)1 << 61)) >> 62);
    const uint64_t excess = turns - ((uint64_t)q << 62);
    const int is_short = (excess >> 63) != 0u;
    const uint64_t gap = is_short ? 0u - excess : excess;
    const float angle = stored(((float)(uint32_t)(gap >> 32) * 4294967296.0f + (float)(uint32_t)gap) * 3.40612158e-19f);
    *rest = is_short != (x < 0.0f) ? -angle : angle;
    return (x < 0.0f ? 0u - q : q) & 3u;
}

/* sin(r) and cos(r) for |r| < 0.786, by their Taylor series. */
static float sin_near_zero(float r)
{
    const float z = r * r;
    return r - r * z * (1.66666667e-1f - z * (8.33333333e-3f - z * (1.98412698e-4f - z * 2.75573192e-6f)));
}

static float cos_near_zero(float r)
{
    const float z = r * r;
    return 1.0f - z * (0.5f - z * (4.16666667e-2f - z * (1.38888889e-3f - z * (2.48015873e-5f - z * 2.75573192e-7f))));
}

/* sin(r + q pi / 2) */
static float turned_sine(uint32_t q, float r)
{
    const float y = (q & 1u) != 0u ? cos_near_zero(r) : sin_near_zero(r);
    return (q & 2u) != 0u ? -y : y;
}

static float approx_sin(float x)
{
    float r;
    const uint32_t q = quarter_turns(x, &r);
    return turned_sine(q, r);
}

static float approx_cos(float x)
{
    float r;
    const uint32_t q = quarter_turns(x, &r);
    return turned_sine(q + 1u, r);
}

static float approx_tan(float x)
{
    float r;
    const uint32_t q = quarter_turns(x, &r);
    return turned_sine(q, r) / turned_sine(q + 1u, r);
}
"""

FUNCTIONS = {re.findall(r"^static \w+ (\w+)\(", text, re.M)[0]: text for text in SOURCE.strip().split("\n\n")}


def called_by(code: str) -> list[str]:
    """The text of each function that the code calls, directly or not."""
    called, texts = _calls(code), []
    for name, text in reversed(FUNCTIONS.items()):
        if name in called:
            called |= _calls(text)
            texts.append(text)
    return texts[::-1]


def _calls(code: str) -> set[str]:
    return set(re.findall(r"(\w+)\(", re.sub(r"/\*.*?\*/", "", code, flags=re.S)))
