import jax
import numpy as np
import pytest
from scipy import special, stats

import jaxvariates as jv
from jaxvariates.interop import from_scipy, scipy_targets, to_scipy
from tests.catalogue import CASES

NAMED = [name for name in CASES if name.split("-")[0] in scipy_targets._SCALARS and name != "Stable"]
MATRIX = np.array([[2, 0.5], [0.5, 1]])


@pytest.mark.parametrize("name", NAMED)
def test_a_scalar_family_keeps_its_law(name):
    parameters = [array[0] for array in CASES[name].arrays(np.float32)]
    frozen, reference = to_scipy(CASES[name].make(*parameters)), CASES[name].frozen(parameters)
    x = frozen.ppf([0.1, 0.5, 0.9])
    np.testing.assert_allclose(frozen.cdf(x), reference.cdf(x), rtol=1e-6)


@pytest.mark.parametrize(
    ("original", "x"),
    [
        (stats.levy_stable(1.5, 0.5, 1, 2), 0.3),
        (stats.multivariate_normal([1, 2], MATRIX), [0, 1]),
        (stats.multivariate_t([1, 2], MATRIX, 4), [0, 1]),
        (stats.wishart(3.5, MATRIX), np.eye(2)),
        (stats.invwishart(3.5, MATRIX), np.eye(2)),
        (stats.vonmises_fisher([0.6, 0.8], 3), [1, 0]),
        (stats.dirichlet([1, 2]), [0.25, 0.75]),
        (stats.multinomial(5, [0.25, 0.75]), [2, 3]),
        (stats.multivariate_hypergeom([4, 6], 5), [2, 3]),
    ],
)
def test_there_and_back(original, x):
    function = "logpdf" if hasattr(original, "logpdf") else "logpmf"
    back = to_scipy(from_scipy(original))
    assert getattr(back, function)(x) == pytest.approx(getattr(original, function)(x), rel=1e-6)


def test_other_forms_of_a_family():
    np.testing.assert_allclose(
        to_scipy(jv.Bernoulli.from_logits([20, -3])).pmf(0), special.expit([-20, 3]), rtol=1e-6
    )
    assert to_scipy(jv.NegativeBinomial(3, 0.5, counts="trials")).mean() == 6
    assert to_scipy(jv.DiscreteUniform(0, 2**31)).support() == (0, 2**31 - 1)
    law = jv.MultivariateNormal.from_precision([0, 0], MATRIX)
    np.testing.assert_allclose(to_scipy(law).cov, np.linalg.inv(MATRIX), rtol=1e-12)


def test_what_scipy_lacks_is_refused():
    class Gamma(jv.Gamma):
        pass

    for law in jv.PolyaGamma(1), jv.Affine(jv.Normal(), 1, 2), Gamma(2):
        with pytest.raises(TypeError, match="no family"):
            to_scipy(law)
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda loc: to_scipy(jv.Normal(loc)))(0.0)
    with pytest.raises(ValueError, match="batch shape"):
        to_scipy(jv.Dirichlet(np.ones((2, 3))))
    with pytest.raises(ValueError, match="does not allow"):
        to_scipy(jv.Normal(0, 0))
