"""Each distribution's survival at time t: in mathematics, and as a spreadsheet takes it."""

HOW_TO_USE = (
    "In the spreadsheet's formula, put a cell for t and for each parameter, and = in front. It needs t above 0, "
    "and Q and Gompertz's shape other than 0."
)


def _spline(inner: int) -> tuple[str, str]:
    last = f"knot{inner + 1}"

    def cube(knot: str) -> str:
        return f"MAX(LN(t)-{knot},0)^3"

    def basis(knot: str) -> str:
        return f"({cube(knot)}-(({last}-{knot})*{cube('knot0')}+({knot}-knot0)*{cube(last)})/({last}-knot0))"

    terms = "".join(f"+gamma{j + 1}*{basis(f'knot{j}')}" for j in range(1, inner + 1))
    in_words = "".join(f" + gamma{j + 1} v{j}(x)" for j in range(1, inner + 1))
    mathematics = (
        f"exp(−exp(gamma0 + gamma1 x{in_words})), where x = log t, vj(x) = c(knotj) − λ c(knot0) − (1 − λ) c({last}), "
        f"c(k) = max(x − k, 0)³ and λ = ({last} − knotj) / ({last} − knot0)"
    )
    return mathematics, f"EXP(-EXP(gamma0+gamma1*LN(t){terms}))"


_GAMMA_BELOW = "GAMMADIST(EXP(Q*(LN(t)-mu)/sigma)/Q^2,1/Q^2,1,TRUE)"
# Wilson and Hilferty's approximation, since a spreadsheet's gamma function fails for a Q near 0.
_NEARLY_NORMAL = "NORMSDIST(3*(EXP(Q*(LN(t)-mu)/sigma/3)-1)/Q+Q/3)"
FORMULAS = {
    "exponential": ("exp(−rate t)", "EXP(-rate*t)"),
    "weibull": ("exp(−(t / scale)^shape)", "EXP(-((t/scale)^shape))"),
    "gompertz": ("exp(−rate (exp(shape t) − 1) / shape)", "EXP(-rate*(EXP(shape*t)-1)/shape)"),
    "log-normal": ("1 − Φ((log t − meanlog) / sdlog)", "1-NORMSDIST((LN(t)-meanlog)/sdlog)"),
    "log-logistic": ("1 / (1 + (t / scale)^shape)", "1/(1+(t/scale)^shape)"),
    "gamma": (
        "1 − P(shape, rate t), where P is the regularised lower incomplete gamma function",
        "1-GAMMADIST(rate*t,shape,1,TRUE)",
    ),
    "generalised-gamma": (
        "1 − P(1 / Q², u) if Q > 0, and P(1 / Q², u) if Q < 0, where u = exp(Q (log t − mu) / sigma) / Q² and P is the "
        "regularised lower incomplete gamma function",
        f"IF(ABS(Q)<0.01,1-{_NEARLY_NORMAL},IF(Q>0,1-{_GAMMA_BELOW},{_GAMMA_BELOW}))",
    ),
    "spline-1": _spline(1),
    "spline-2": _spline(2),
}
