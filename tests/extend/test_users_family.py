"""The manual's family passes the contracts that the built-in ones do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxvariates as jv
from jaxvariates.extend import Family, Stream, check_parameters, constraints, retry
from tests.catalogue import mixture, row
from tests.distributions import test_contract, test_gradients
from tests.helpers import slow
from tests.test_docs import ROOT, code_in

PAGE = {"__name__": __name__}
exec(code_in(ROOT / "docs/extending.md").split("key = ")[0], PAGE)
Lindley = PAGE["Lindley"]


def lindley(rate):
    return mixture(rate / (1 + rate), stats.expon(scale=1 / rate), stats.gamma(2, scale=1 / rate))


CASE = row(Lindley, lindley, [0.5, 2.0, 30.0])


def test_draws_and_functions(precision, key):
    test_contract.test_draws_fit_and_bad_traced_parameters_stay_in_place(CASE, precision, key)
    test_contract.test_functions_match_scipy(CASE, precision)
    test_contract.test_concrete_bad_parameters_raise(CASE)


@pytest.mark.heavy
@pytest.mark.parametrize(
    "contract",
    [
        test_contract.test_a_variate_depends_on_its_position_alone,
        test_contract.test_lowers_for_cuda_and_tpu_without_callbacks_or_64_bit_types,
        test_contract.test_a_jitted_call_transfers_nothing,
        test_contract.test_is_an_immutable_pytree,
        test_contract.test_a_stacked_law_is_the_batch_of_those_laws,
    ],
)
def test_contracts(contract, key):
    contract(CASE, key)


@pytest.mark.heavy
def test_gradients_and_dtypes(precision):
    test_gradients.test_every_parameter_of_every_continuous_law(CASE, precision)


@pytest.mark.heavy
def test_it_can_be_truncated_and_mixed(key):
    test_contract.test_keys_shapes_and_dtypes(CASE)
    reference = lindley(0.5)
    x = jv.Truncated(Lindley(0.5), low=3).sample(key, 10_000)
    assert stats.kstest(x, lambda x: 1 - reference.sf(x) / reference.sf(3)).pvalue > 1e-6
    x = jv.Mixture([1, 1], [Lindley(0.5), jv.Normal()]).sample(key, 10_000)
    assert stats.kstest(x, lambda x: 0.5 * (reference.cdf(x) + stats.norm.cdf(x))).pvalue > 1e-6


@pytest.mark.parametrize("size", [100, 5000, slow(200_000)])
def test_every_schedule_gives_the_same_values(size, key):
    rates = jnp.linspace(0.1, 5, size)

    def draw(on_cpu, rejection):
        stream = Stream.of(key).replace(shape=(size,), on_cpu=on_cpu)
        return jax.jit(lambda rates: retry(PAGE["attempt"], stream, rates, rejection=rejection))(rates)

    for others in [(True, None), (False, None), (False, 0.5)]:
        np.testing.assert_allclose(draw(*others), draw(True, 0.5), rtol=1e-6)


class Narrow(Family):
    """Uniform on (0, width), drawn wastefully."""

    _constraints = {"width": constraints.positive}

    def __init__(self, width):
        [self.width] = check_parameters(self, width=width)

    def _draw(self, stream):
        return retry(lambda stream, law: (u := stream.uniform(law._real).p, u < law.width), stream, self)


def test_a_low_acceptance_rate_is_served_and_a_hopeless_one_is_named(key):
    assert stats.kstest(Narrow(1e-3).sample(key, 500), stats.uniform(0, 1e-3).cdf).pvalue > 1e-6
    with pytest.raises(ValueError, match="Narrow: sample failed because its sampler accepted nothing"):
        Narrow(1e-15).sample(key, 500)


def test_draws_without_an_implicit_gradient_have_no_derivative(key):
    assert np.isnan(jax.grad(lambda width: Narrow(width).sample(key, 10).sum())(0.5))


def test_an_attempt_must_not_close_over_parameters(key):
    class Closed(Narrow):
        def _draw(self, stream):
            return retry(lambda stream, _: (u := stream.uniform(self._real).p, u < self.width), stream)

    with pytest.raises(TypeError, match="closes over a traced value"):
        Closed([0.5, 0.7]).sample(key)


def test_the_nearest_and_latest_divergence_is_used():
    class Wait(jv.Exponential):
        pass

    p, q = Wait(2.0), jv.Exponential(1.0)
    np.testing.assert_allclose(jv.kl_divergence(p, q), np.log(2) - 0.5, rtol=1e-6)
    jv.extend.register_kl(Wait, jv.Exponential)(lambda p, q: p.rate + q.rate)
    assert jv.kl_divergence(p, q) == 3
    np.testing.assert_allclose(jv.kl_divergence(q, p), 1 - np.log(2), rtol=1e-6)
    with pytest.raises(TypeError, match="two classes"):
        jv.extend.register_kl(p, q)
