"""Draws do not depend on a device's own logarithm and exponential, nor on its default for matrix products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxvariates as jv
from benchmarks.simulated_device import TPU_ERRORS, simulated
from jaxvariates.programs.stand_ins import STAND_INS
from tests.catalogue import cases
from tests.helpers import assert_same_draws, heavy

EPS = np.finfo(np.float32).eps
WIDE, SIGNED = np.geomspace(1e-37, 1e38, 4000), np.linspace(-87, 88, 4000)
SMALL = np.r_[-np.geomspace(1e-30, 0.999, 2000), np.geomspace(1e-30, 80, 2000)]


def on_tpu(function):
    return lambda *arguments: simulated(function, "tpu", TPU_ERRORS)(*arguments)[0]


@pytest.mark.parametrize(
    ("name", "exact", "x", "roundings"),
    [
        ("log", np.log, np.r_[WIDE, 1 + SMALL], 1),
        ("exp", np.exp, np.r_[SIGNED, SMALL], 1),
        ("log1p", np.log1p, SMALL, 4),
        ("expm1", np.expm1, SMALL, 4),
        ("logistic", special.expit, SIGNED, 4),
        ("tanh", np.tanh, SMALL, 4),
        ("erfc", special.erfc, np.linspace(-4, 3, 4000), 8),
        ("lgamma", special.gammaln, np.r_[np.geomspace(1e-30, 0.5, 1000), np.geomspace(5, 1e30, 1000)], 8),
    ],
)
def test_the_stand_ins_are_accurate(name, exact, x, roundings):
    x = np.r_[x, 0, np.inf, np.nan].astype(np.float32)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(on_tpu(STAND_INS[name])(x), exact(x.astype(float)), rtol=roundings * EPS)


def test_the_errors_are_really_injected():
    x = WIDE.astype(np.float32)
    assert np.max(np.abs(on_tpu(jnp.log)(x) / jnp.log(x) - 1)) > 1000 * EPS


@cases(quick={"Weibull", "Gamma", "Truncated"})
def test_draws_on_a_tpu(case, key):
    parameters = [array[0] for array in case.arrays(np.float32)]
    draw = lambda key, *p: case.make(*p).sample(key, 100)
    assert_same_draws(on_tpu(draw)(key, *parameters), draw(key, *parameters))


@pytest.mark.parametrize(
    ("log_target", "proposal", "log_bound"),
    [
        (lambda x: jnp.log(60 * x**3 * (1 - x) ** 2), jv.Uniform(), np.log(2.0736)),
        heavy(lambda x: -x - 2 * jax.nn.softplus(-x), jv.Logistic(), 0.0),
        heavy(lambda x: jnp.log(1.7 * x**0.7) - x**1.7, jv.Weibull(1.7), 0.0),
    ],
)
def test_a_tight_envelope_holds_on_a_tpu(log_target, proposal, log_bound, key):
    draw = lambda key: jv.rejection(key, log_target, proposal, log_bound, 8000)
    assert_same_draws(on_tpu(draw)(key), draw(key))


def test_a_users_matrix_products_are_made_in_full(key):
    proposal = jv.MultivariateNormal(np.zeros(3), np.eye(3))
    draw = jax.jit(lambda key, m: jv.rejection(key, lambda x: -x @ m @ x, proposal, 3.0, 10))
    lines = jax.export.export(draw, platforms=["tpu"])(key, np.eye(3)).mlir_module().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
