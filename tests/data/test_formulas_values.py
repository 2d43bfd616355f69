"""What the code inside a formula's terms computes."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import twostage_jax as ts
from tests.data.formulas import OTHER, TABLE, encoded, values

X, Z, K, OLD, SICK = (TABLE[name].to_numpy() for name in ("x", "z", "k", "old", "sick"))
U, V = 1.0 * (X > 0), 1.0 * (Z > 0)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(old & ~sick)", OLD & ~SICK),
        ("I(old ^ sick)", OLD != SICK),
        ("I(not old or x > 0 and arm)", ~OLD | ((X > 0) & (K % 2 == 1))),
        ("I(~old.astype(int))", ~OLD),
        ("I((old | sick) == 1)", OLD | SICK),
        ("I(-1 < x <= 0.5)", (X > -1) & (X <= 0.5)),
        ("I((x > 0) + (z > 0))", U + V),
        ("I((x > 0) - (z > 0))", U - V),
        ("I(-(x > 0))", -U),
        ("np.add(x > 0, z > 0)", U + V),
        ("I((x > 0).add(z > 0))", U + V),
        ("np.log1p(x > 0)", U * np.log(2)),
        ("I(g.isin(['a']) + (g != 'b'))", TABLE["g"].map({"a": 2, "b": 0, "c": 1})),
        ("I(x.where(old & sick, 0))", X * OLD * SICK),
        ("I(k.astype(int) & 2)", 2 * (K >= 2)),
        ("I(k.astype(int) ** 45)", (1.0 * K) ** 45),
        ("I(x.map(lambda value: value**2))", X**2),
        ("I(g.astype(object).where(g == 'a', 3).where(g != 'a', 1))", 3 - 2 * (TABLE["g"] == "a")),
        ("exp10(x)", 10**X),
        ("exp2(x) : log10(k + 1) : log2(k + 2)", 2**X * np.log10(K + 1) * np.log2(K + 2)),
    ],
)
def test_values(term, expected):
    assert_allclose(values(term), np.asarray(expected, float), rtol=1e-13)


def random_condition(rng, depth):
    """Code for a formula, and its value in each row by arithmetic on 0 and 1."""
    if depth == 0:
        leaves = [("old", 1.0 * OLD), ("sick", 1.0 * SICK), ("(x > 0)", U), ("arm", K % 2)]
        return leaves[rng.integers(4)]
    (a, p), (b, q) = (random_condition(rng, rng.integers(depth)) for _ in range(2))
    both, either = p * q, p + q - p * q
    forms = [(f"({a} & {b})", both), (f"({a} and {b})", both), (f"({a} * {b})", both)]
    forms += [(f"({a} | {b})", either), (f"({a} or {b})", either), (f"({a} + {b} > 0)", either)]
    forms += [(f"(~{a})", 1 - p), (f"(not {a})", 1 - p), (f"(1 - {a})", 1 - p)]
    return forms[rng.integers(len(forms))]


@pytest.mark.parametrize("dtype", [bool, int, "boolean", "bool[pyarrow]", object])
def test_random_logic_counts_as_zero_and_one(dtype):
    rng, data = np.random.default_rng(0), TABLE.astype({"old": dtype, "sick": dtype})
    for _ in range(15):
        (a, p), (b, q), (c, r) = (random_condition(rng, 3) for _ in range(3))
        assert_array_equal(values(f"I({a} + {b} - {c})", data), p + q - r)


def test_a_column_that_is_also_a_factor_is_still_a_number():
    found = encoded("C(k) + C(old) + I(k**45) + I(old + old)")
    assert_allclose(found[["I(k ** 45)", "I(old + old)"]].T, [(1.0 * K) ** 45, 2 * OLD])


@pytest.mark.parametrize(
    ("term", "levels"),
    [
        ("C(x > 0)", ["True"]),
        ("C((x > 0) * (z > 0))", ["True"]),
        ("C((x > 0) + (z > 0))", ["1", "2"]),
        ("np.where(old, 'old', 'young')", ["young"]),
    ],
)
def test_levels_of_computed_factors(term, levels):
    assert list(encoded(term))[1:] == [f"{term}[T.{level}]" for level in levels]


@pytest.mark.parametrize(
    ("term", "message"),
    [
        *((term, r"Write \*\* for a power") for term in ("I(x^2)", "I(arm^2)", "C(k) + I(k^2)")),
        *((term, "brackets around each") for term in ("I(arm == 1 & old)", "I(old | k > 1)")),
        *((term, "Compare them first") for term in ("I(~k)", "I(x & z)", "I(old and g)")),
        ("np.maximum(x, z, k)", "Nest the calls"),
        ("log(k, 2)", r"log\(x\) / log\(2\)"),
        ("max(x, 0)", "np.maximum"),
        ("I(g in ['a', 'b'])", "isin"),
        ("poly(k, 4)", "needs 5 distinct values, and there are 4"),
        ("poly(x, z)", "one column and a degree"),
        ("bs(x, knots=[0, 9])", "knot 9 is not inside"),
        ("bs(np.minimum(x, -0.5), df=5)", "many values are tied"),
    ],
)
def test_code_that_would_mislead_is_refused(term, message):
    with pytest.raises(ts.TwoStageError, match=message):
        encoded(term)


@pytest.mark.parametrize("term", ["I(g == 1)", "I('1' != k)", "I(old == 'True')", "I(kind == 0)"])
def test_text_compared_with_a_number_warns(term):
    with pytest.warns(UserWarning, match="compares text with numbers"):
        encoded(term, TABLE.assign(kind=TABLE["g"].astype("category")))


def test_a_long_sum_of_items():
    assert_allclose(values(f"I({' + '.join(['x'] * 250)})"), 250 * X)


def test_a_count_as_a_condition_warns():
    with pytest.warns(UserWarning, match="other than 0 counts as True") as caught:
        assert_array_equal(values("I((x > 0) & k)"), U * (K > 0))
    assert caught[0].filename == encoded.__code__.co_filename


@pytest.mark.parametrize(
    "term",
    [
        "standardize(x)",
        "I(center(x) * center(x) * center(z))",
        "center(center(x) ** 2)",
        "bs(x, df=5, lower_bound=-9, upper_bound=9)",
        "bs(x, knots=[0.5, -0.5], degree=2, lower_bound=-9, upper_bound=9)",
        "cr(x, df=4, constraints='center')",
        "cc(x, df=3, constraints='center')",
        *(f"C(g, {coding})" for coding in ("Sum", "Helmert", "Diff", "Poly", "Treatment('b')")),
    ],
)
def test_transforms_match_patsy_on_a_second_table(term):
    (expected,) = patsy.build_design_matrices([patsy.dmatrix(term, TABLE).design_info], OTHER)
    assert_allclose(encoded(term, TABLE, OTHER), expected, atol=1e-12)


def test_poly_is_the_orthonormal_basis():
    q, r = np.linalg.qr(np.vander(X, 4, increasing=True))
    assert_allclose(values("poly(x, 3)"), (q * np.sign(np.diag(r)))[:, 1:], atol=1e-12)


def test_repeated_transforms_count_frequencies():
    centred = X - np.average(X, weights=K + 1)
    found = values("I(center(x) * center(x))", TABLE.assign(n=K + 1), frequencies="n")
    assert_allclose(found, centred**2)


def test_a_boolean_column_as_a_condition():
    assert_allclose(values("I(x.where(old, 0))"), X * OLD)
    assert_allclose(values("I(x.mask(old, 0))"), X * ~OLD)
    assert_allclose(values("I(z * x[old].mean())"), Z * X[OLD].mean())


def test_a_term_warns_once_however_many_tables_it_is_computed_on():
    with pytest.warns(UserWarning, match="compares text with numbers") as caught:
        values("I(x + (g == 1))", TABLE, OTHER)
    assert len(caught) == 1
