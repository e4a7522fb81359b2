import jax
from scipy import stats

import jaxvariates as jv
from tests import certify
from tests.helpers import THRESHOLD


def test_a_test_that_is_not_run_has_no_p_value(key):
    draw = jax.jit(lambda p, offset: jv.Bernoulli(p).sample(key, certify.CHUNK, offset=offset))
    run = lambda p, claimed: certify.certify(draw, p, stats.bernoulli(claimed), chunks=1)
    assert run(1e-3, 1e-3)[2] is None
    assert min(run(0.3, 0.3)) > THRESHOLD > min(run(0.31, 0.3))
