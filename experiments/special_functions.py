"""Print the polynomials of ueg_jax/numerics/special.py, each with its largest relative error."""

from collections.abc import Callable

import mpmath

from ueg_jax.numerics.special import CENTRE, FAR

mpmath.mp.dps = 50


def erfcx(t: mpmath.mpf) -> mpmath.mpf:
    x = CENTRE * (1 + t) / (1 - t)
    return (x + CENTRE) * mpmath.exp(x * x) * mpmath.erfc(x)


def far_integral(order: float) -> Callable[[mpmath.mpf], mpmath.mpf]:
    def scaled(t: mpmath.mpf) -> mpmath.mpf:
        y = 4 * FAR / (1 - t) - FAR
        return (y + FAR) * mpmath.exp(y) * mpmath.expint(order, y)

    return scaled


def ein(t: mpmath.mpf) -> mpmath.mpf:
    return mpmath.hyp2f2(1, 1, 2, 2, -FAR * (1 + t) / 2)


if __name__ == "__main__":
    for name, f, terms in [
        ("_ERFCX", erfcx, 23),
        ("_E_7_2", far_integral(3.5), 21),
        ("_E_4", far_integral(4), 21),
        ("_EIN", ein, 18),
    ]:
        coefficients = mpmath.chebyfit(f, [-1, 1 - mpmath.mpf(1e-15)], terms, asc=True)
        error = max(abs(mpmath.polyval(coefficients, t, asc=True) / f(t) - 1) for t in mpmath.linspace(-1, 0.9999, 200))
        print(f"{name} = ({', '.join(repr(float(c)) for c in coefficients)})  # {float(error):.0e}")
