"""Programs whose pathwise gradient, or whose score, would be biased: each is right, or is refused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.random import fold_in, split
from scipy import integrate, stats

import jaxvariates as jv
from tests.helpers import assert_mean, heavy, slow
from tests.montecarlo.test_simulate import assert_slope, coin, slope_of

KEY = jax.random.key(11)
DENSITY = stats.norm.pdf(0.5)


def average(f, law, n=200_000):
    return lambda t: jv.expectation(KEY, f, law(t), n).mean


def arm(key, p):
    return lax.scan(lambda total, key: (total + coin(key, p), None), 0, split(key, 5))[0]


def over(labels):
    return lambda key, p: jax.vmap(lambda i: coin(fold_in(key, i), p))(jnp.array(labels)).sum()


def counted(label, turns=9):
    def program(key, p):
        step = lambda state: (state[0] + 1, state[1] + coin(fold_in(key, label(state[0])), p))
        return lax.while_loop(lambda state: state[0] < turns, step, (0, 0))[1]

    return program


def by_state(advance):
    """The key of a turn depends on what has been drawn."""

    def program(key, p):
        return lax.scan(lambda n, _: (n + advance + coin(fold_in(key, n), p), None), 0, length=4)[0]

    return program


def rows(offset):
    return lambda key, p: (
        jv.Bernoulli(p).sample(key, 10).sum() + jv.Bernoulli(p).sample(key, 10, offset=offset).sum()
    )


def after_a_loop(key, p):
    def turn(state):
        key, own = split(state[0])
        return key, coin(own, p), state[2] + 1

    key, _, turns = lax.while_loop(lambda state: state[1] == 0, turn, (key, 0, 0))
    return turns + coin(key, p)


SHARED = {
    "two arms": lambda key, p: arm(key, p) - arm(key, 0.3),
    "repeated labels": over([0, 0, 1, 1, 1]),
    "weeks": lambda key, p: lax.scan(
        lambda n, t: (n + coin(fold_in(key, t // 7), p), None), 0, jnp.arange(28)
    )[0],
    "overlapping rows": rows(5),
    "split and fold_in": lambda key, p: coin(split(key)[1], p) + coin(fold_in(key, 1), p),
    "a late turn": lambda key, p: counted(lambda i: i, 2000)(key, p) + coin(fold_in(key, 1500), p),
    "a counter that wraps": counted(lambda i: i % 5000),
    "a state that may stay": by_state(0),
    "a pathwise draw": lambda key, p: jnp.where(jv.Uniform().sample(key) < 0.5, coin(key, p), 0),
    "within a branch": lambda key, p: lax.cond(
        coin(split(key)[0], p) == 1, lambda: coin(key, p) * coin(key, p), lambda: 0
    ),
}


@pytest.mark.parametrize("name", [x if x in ("two arms", "split and fold_in") else heavy(x) for x in SHARED])
def test_draws_that_share_randomness_are_refused(name):
    with pytest.raises(NotImplementedError, match=r"\.py:\d+ needs the score.*(same key|may repeat)"):
        slope_of(SHARED[name], 0.4, KEY)


def test_under_jit_they_give_nan():
    assert np.isnan(jax.jit(lambda p: slope_of(SHARED["two arms"], p, KEY))(0.4))


@pytest.mark.heavy
@pytest.mark.parametrize(
    ("program", "slope"),
    [
        (rows(10), 20),
        (over([0, 2, 1]), 3),
        (counted(lambda i: 2 * i + 1), 9),
        (by_state(1), 4),
        (after_a_loop, -5.25),
    ],
)
def test_draws_that_share_none_are_not(program, slope):
    assert_slope(program, 0.4, slope, KEY)


@pytest.mark.parametrize(
    ("f", "expected"),
    [
        (lambda x: x / jnp.abs(x), 2 * DENSITY),
        heavy(lambda x: jnp.isfinite(jnp.log(x)), DENSITY),
        heavy(lambda x: jax.nn.relu(x - 1) != 0, DENSITY),
        heavy(lambda x: jnp.interp(x, jnp.array([0.0, 1, 1, 2]), jnp.array([0.0, 0, 1, 1])), DENSITY),
    ],
)
def test_a_jump_with_no_plain_comparison_gets_the_score(f, expected):
    np.testing.assert_allclose(jax.grad(average(f, jv.Normal))(0.5), expected, atol=0.01)


def test_a_jump_in_one_result_leaves_the_others_pathwise():
    both = lambda x: {"step": x > 1, "line": 3 * x}
    simulated = lambda m: jv.simulate(KEY, lambda key: both(jv.Normal(m).sample(key)), 100_000).mean
    for mean in (average(both, jv.Normal), simulated):
        slopes = jax.jacobian(mean)(0.5)
        assert slopes["line"] == pytest.approx(3, rel=1e-5) and slopes["step"] == pytest.approx(
            DENSITY, abs=0.01
        )


def saturation(x, a):
    return x / (a + x)


@pytest.mark.heavy
def test_a_division_is_pathwise_where_the_signs_of_the_parameters_rule_out_its_pole():
    exact = integrate.quad(lambda x: -x / (1.5 + x) ** 2 * stats.gamma.pdf(x, 2), 0, 50)[0]
    mean = lambda a: jv.expectation(KEY, lambda x: saturation(x, a), jv.Gamma(2.0), 100_000).mean
    np.testing.assert_allclose(jax.grad(mean)(1.5), exact, atol=1e-3)
    assert_slope(lambda key, a: saturation(jv.Gamma(2.0).sample(key), a), 1.5, exact, KEY)
    np.testing.assert_allclose(
        jax.grad(average(lambda x: 1 / x, lambda t: jv.Uniform(t, t + 1)))(1.0), -0.5, atol=0.005
    )
    with pytest.raises(NotImplementedError, match=r"a division.*refused\.py:\d+"):
        jax.grad(mean)(-1.5)
    assert np.isnan(jax.jit(jax.grad(mean))(-1.5))


class Chi(jv.Distribution):
    """By rejection from an exponential, whose ratio peaks at x = 2 for df = 3."""

    support = (0.0, np.inf)

    def __init__(self, df):
        self.df = jnp.asarray(df)

    def log_prob(self, x):
        half = self.df / 2
        return (self.df - 1) * jnp.log(x) - x * x / 2 - (half - 1) * np.log(2) - jax.lax.lgamma(half)

    def sample(self, key, shape=()):
        def attempt(state):
            key, first, second = split(state[0], 3)
            x = jax.random.exponential(first)
            return key, x, jnp.log(jax.random.uniform(second)) < self.log_prob(x) + x - 1.3

        return lax.while_loop(lambda state: ~state[2], attempt, (key, 0.0, False))[1]


def stepped(x):
    return x + (x > 1).astype(x.dtype)


def atom_far_away(w):
    return jv.from_cdf(lambda x: (1 - w) * jax.scipy.special.ndtr(x) + jnp.where(x >= 1000, w, 0))


def one_near_the_step(t):
    return jv.Normal(jnp.full(20, -50.0).at[1].set(t))


REFUSED = {
    "map": (lambda t: jv.Transformed(jv.Normal(t), stepped).mean(), 1e-3),
    "one law of a batch": (lambda t: jv.Transformed(one_near_the_step(t), stepped).sample(KEY).sum(), 0.5),
    "vector map": (
        lambda t: jv.Transformed(jv.MultivariateNormal(t * jnp.ones(2), np.eye(2)), stepped).sample(KEY)[0],
        0.5,
    ),
    "quantile": (lambda t: jv.from_quantile(lambda u: u + jnp.where(u > 0.5 + t, 1, 0)).sample(KEY), 1e-3),
    "density": (
        lambda t: jv.from_log_pdf(lambda x: -x * x / 2 + jnp.where(x > 1 + t, 1, 0)).sample(KEY),
        1e-5,
    ),
    "small step": (lambda t: jv.from_log_pdf(lambda x: -x * x / 2 + jnp.where(x > t, 1e-3, 0)).mean(), 0.5),
    "moving pole": (
        lambda t: jv.from_log_pdf(lambda x: -0.7 * jnp.log(x - t) - x, (t, np.inf)).sample(KEY),
        0.0,
    ),
    "small atom": (lambda w: atom_far_away(w).mean(), 2e-4),
    "empty atom": (lambda w: atom_far_away(w).sample(KEY), 0.0),
    "moving support": (average(lambda x: x > 1.5, lambda t: jv.Affine(jv.Uniform(1, 2), t, 1), 100), 1e-5),
    "conditional": (lambda t: jv.Compound(jv.Normal(t), lambda x: jv.Normal(stepped(x))).sample(KEY), 0.5),
    "own sampler": (lambda t: Chi(t).sample(KEY), 3.0),
    "own sampler in a mixture": (lambda t: jv.Mixture([1, 1], [Chi(t), jv.Normal()]).sample(KEY), 3.0),
    "callable": (
        lambda t: jv.Sum([lambda key, shape: jnp.floor(t + jax.random.normal(key, shape)), 1.0]).sample(KEY),
        0.5,
    ),
}


@pytest.mark.parametrize(
    "name", [x if x in ("quantile", "vector map", "own sampler") else heavy(x) for x in REFUSED]
)
def test_a_jump_that_draws_cross_is_refused_however_small_the_parameter(name):
    function, at = REFUSED[name]
    with pytest.raises(NotImplementedError, match=r"refused\.py:\d+|flat stretch"):
        jax.grad(function)(at)


def triangle(c):
    return jv.from_quantile(lambda u: jnp.where(u < c, jnp.sqrt(u * c), 1 - jnp.sqrt((1 - u) * (1 - c))))


def two_levels(c):
    return jv.from_pdf(lambda x: jnp.where(x < c, 3.0, 1.0), (0, 2), breakpoints=[c])


@pytest.mark.parametrize(
    ("law", "expected"),
    [
        (triangle, 1 / 3),
        heavy(lambda t: jv.Transformed(jv.Uniform(2, 3 + t), stepped), 0.5),
        heavy(lambda t: jv.Transformed(jv.Gamma(3 + t), lambda x: 1 / x), -1 / 2.5**2),
        heavy(
            lambda t: jv.Transformed(jv.Normal(t), jax.nn.elu),
            stats.norm.cdf(0.5) + np.e * stats.norm.cdf(-1.5),
        ),
        heavy(two_levels, -1 / 6),
        heavy(lambda t: jv.from_log_pdf(lambda x: jnp.log(x - t) - x, (t, np.inf)), 1),
        slow(lambda t: jv.from_pdf(lambda x: jnp.sqrt(1 - (x / t) ** 2), (0 * t, t)), 4 / (3 * np.pi)),
        slow(lambda w: jv.from_cdf(lambda x: jnp.where(x < 0, 0, 1 - w * jnp.exp(-x))), 1),
    ],
)
def test_pieces_that_meet_and_jumps_that_no_draw_crosses_are_allowed(law, expected):
    assert_mean(jax.jit(jax.jacfwd(lambda t: law(t).sample(KEY, 50_000)))(0.5), expected)


def test_a_number_that_opens_a_jump_is_not_hidden_by_the_cache():
    slope = jax.jit(lambda law: jax.grad(lambda t: jv.Affine(law, t).sample(KEY))(0.0))
    move = jax.jit(jax.grad(lambda law: law.sample(KEY), allow_int=True))
    ramps = [jv.Transformed(jv.Normal(), lambda x, low=low: jnp.where(x > 0, x, low)) for low in (0.0, -1.0)]
    assert [slope(law) for law in ramps] == [1, 1]
    assert [np.isnan(move(law).base.loc) for law in ramps] == [False, True]


@pytest.mark.heavy
def test_a_users_own_sampler_gets_the_score():
    exact = (stats.chi(3.001).mean() - stats.chi(2.999).mean()) / 0.002
    np.testing.assert_allclose(jax.grad(average(lambda x: x, Chi))(3.0), exact, atol=0.01)


def scaled_tangent(c):
    identity = jax.custom_jvp(lambda x: x)
    identity.defjvp(lambda primals, tangents: (*primals, c * tangents[0]))
    return identity


def scaled_cotangent(c):
    identity = jax.custom_vjp(lambda x: x)
    identity.defvjp(lambda x: (x, None), lambda _, cotangent: (c * cotangent,))
    return identity


@pytest.mark.parametrize(
    "mean",
    [
        lambda f, m: jv.Transformed(jv.Normal(m), f).sample(KEY),
        heavy(lambda f, m: jv.expectation(KEY, f, jv.Normal(m), 10).mean),
        heavy(lambda f, m: jv.simulate(KEY, lambda key: f(jv.Normal(m).sample(key)), 10).mean),
        heavy(lambda f, m: jv.Compound(jv.Normal(m), lambda x: jv.Normal(f(x))).sample(KEY)),
    ],
)
@pytest.mark.parametrize("rule", [scaled_tangent, heavy(scaled_cotangent)])
def test_two_rules_with_one_source_line_are_told_apart(mean, rule):
    np.testing.assert_allclose(
        [jax.grad(mean, 1)(rule(c), 0.5) for c in (1.0, -1.0, 5.0)], [1, -1, 5], rtol=1e-5
    )


@pytest.mark.parametrize(
    "mean",
    [
        lambda t: average(
            lambda x: x, lambda t: jv.Mixture.from_logits(t * np.float32([0, 1]), jv.Normal([0, 12])), 256
        )(t),
        heavy(
            lambda t: average(
                lambda x: 2 * x, lambda t: jv.Histogram(jnp.stack([1, 0, 1 + t]), [0, 1, 6, 7])
            )(t)
        ),
    ],
)
def test_jit_changes_no_estimator(mean):
    eager, jitted = jax.grad(mean)(0.0), jax.jit(jax.grad(mean))(0.0)
    np.testing.assert_allclose(eager, jitted, rtol=1e-4)
    np.testing.assert_allclose(eager, 3, atol=0.15)


def test_a_kink_in_f_has_no_pathwise_second_derivative():
    with pytest.raises(NotImplementedError, match=r"Second derivatives.*kink.*refused\.py"):
        jax.hessian(average(lambda x: jax.nn.relu(x), jv.Normal, 100))(0.5)


def cube_root(x):
    """Of x^2 + 1, by Newton's iteration to a tolerance."""
    return lax.while_loop(
        lambda y: jnp.abs(y**3 - 1 - x * x) > 1e-4, lambda y: (2 * y + (1 + x * x) / y**2) / 3, 2.0
    )


@pytest.mark.heavy
def test_newtons_iteration_can_be_assumed_continuous():
    exact = integrate.quad(lambda x: (1 + x * x) ** (1 / 3) * (x - 0.5) * stats.norm.pdf(x, 0.5), -9, 9)[0]
    program = lambda root: lambda key, m: root(m + jv.Normal().sample(key))
    assert "score" in jv.explain(program(cube_root), 0.5)
    assert "score" not in jv.explain(program(jv.assume_continuous(cube_root)), 0.5)
    assert_slope(program(cube_root), 0.5, exact, KEY)
    assert_slope(program(jv.assume_continuous(cube_root)), 0.5, exact, KEY)
    np.testing.assert_allclose(
        jax.grad(average(jv.assume_continuous(cube_root), jv.Normal))(0.5), exact, atol=0.005
    )


@pytest.mark.heavy
def test_so_can_an_adaptive_solver():
    diffrax = pytest.importorskip("diffrax")

    def decayed(start, rate):
        term, control = diffrax.ODETerm(lambda t, y, _: -rate * y), diffrax.PIDController(1e-5, 1e-6)
        with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
            return diffrax.diffeqsolve(
                term, diffrax.Tsit5(), 0, 1, None, start, stepsize_controller=control
            ).ys[0]

    program = lambda solve: lambda key, p: solve(jv.Normal(p, 0.1).sample(key), p)
    with pytest.raises(NotImplementedError, match="assume_continuous"):
        slope_of(program(decayed), 0.5, KEY)
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        slope = slope_of(program(jv.assume_continuous(decayed)), 0.5, KEY)
    np.testing.assert_allclose(slope, 0.5 * np.exp(-0.5), atol=0.01)


@pytest.mark.heavy
def test_counts_within_another_librarys_loop_are_refused():
    from equinox.internal import while_loop

    def program(key, t):
        step = lambda state: (state[0] + 1, state[1] + jv.Poisson(t).sample(fold_in(key, state[0])))
        return while_loop(lambda state: state[0] < 3, step, (0, 0), max_steps=4, kind="checkpointed")[1]

    with pytest.raises(NotImplementedError, match="own derivative rule"):
        slope_of(program, 0.4, KEY)


@pytest.mark.skipif(not hasattr(jax.config, "jax_remat3"), reason="This JAX has one kind of checkpoint.")
def test_the_newer_checkpoint_hides_neither_a_jump_nor_a_count():
    jax.config.update("jax_remat3", True)
    try:
        np.testing.assert_allclose(
            jax.grad(average(jax.checkpoint(lambda x: x > 1), jv.Normal))(0.5), DENSITY, atol=0.01
        )
        with pytest.raises(NotImplementedError):
            slope_of(jax.checkpoint(lambda key, p: coin(key, p)), 0.4, KEY)
    finally:
        jax.config.update("jax_remat3", False)
