"""Declaring chains and models: what is accepted, what is refused, and how they are shown."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ctsmc_jax as ct
from ctsmc_jax._model.channels import channels, is_markov, transitions

FAST, SLOW = ct.Exponential(rate=2), ct.Weibull(shape=2, scale=3)
HEAVY = ct.Lomax(shape=0.6, scale=1)
SWAP, LEAVE = [[0, 1], [1, 0]], [[0, 1], [0, 0]]
FORK = [[0, 0.25, 0.75], [0, 0, 1], [0, 0, 0]]


def pair(jump=SWAP, waiting=(FAST, SLOW)):
    return ct.Chain(jump, waiting, states=["well", "ill"])


class Logarithmic(ct.Waiting):
    shape: jax.Array

    def log_survival(self, age):
        return -self.shape * jnp.log1p(age)


def test_one_channel_for_each_living_state():
    chain = ct.Chain(FORK, {"b": SLOW, "a": FAST}, states=np.array(["a", "b", "c"]))
    exits = channels(chain)
    assert chain.waiting[0] is FAST and chain.waiting[2] is None
    assert (exits.kind, exits.source, exits.weight) == ("single", (0, 1), None)
    np.testing.assert_array_equal(exits.route, FORK[:2])
    np.testing.assert_array_equal(transitions(chain), np.array(FORK) > 0)
    assert type(chain.states[0]) is str and not is_markov(chain)


def test_drawn_channels_with_labels_of_mixed_types():
    chain = ct.Chain(FORK, [{"dead": FAST, 2: FAST}, FAST, None], states=[1, 2, "dead"])
    for exits in channels(chain), jax.jit(channels)(chain):
        assert (exits.kind, exits.source) == ("drawn", (0, 0, 1))
        np.testing.assert_array_equal(exits.weight, [0.25, 0.75, 1])
        np.testing.assert_array_equal(exits.route, [[0, 1, 0], [0, 0, 1], [0, 0, 1]])
    assert not is_markov(chain)


def test_competing_channels_follow_the_order_of_the_states():
    laws = {("ill", "dead"): SLOW, ("well", "dead"): FAST, ("well", "ill"): HEAVY}
    chain = ct.CompetingRisks(laws, states=["well", "ill", "dead"])
    exits = jax.jit(channels)(chain)
    assert (exits.kind, exits.source) == ("competing", (0, 0, 1))
    assert [type(law) for law in exits.laws] == [ct.Lomax, ct.Exponential, ct.Weibull]
    changed = eqx.tree_at(lambda chain: chain.laws["ill", "dead"].shape, chain, 5.0)
    assert changed.laws["ill", "dead"].shape == 5
    assert ct.CompetingRisks(laws).states == ("ill", "dead", "well")
    assert ct.CompetingRisks({(2, 0): FAST}).states == (0, 1, 2)
    assert is_markov(ct.CompetingRisks({(2, 0): FAST}))


def rates_of(chain):
    rates = jnp.stack([0.0 if law is None else law.rate for law in chain.waiting])
    return rates[:, None] * chain.jump


@given(st.lists(st.just(0.0) | st.floats(1e-6, 1e6), min_size=9, max_size=9), st.booleans())
def test_a_generator_keeps_its_rates(entries, with_diagonal):
    rates = np.reshape(entries, (3, 3)) * (1 - np.eye(3))
    chain = ct.Chain.from_generator(rates - with_diagonal * np.diag(rates.sum(1)))
    np.testing.assert_allclose(rates_of(chain), rates, rtol=1e-15)
    assert [law is None for law in chain.waiting] == (~rates.any(1)).tolist()
    assert is_markov(chain)


def test_gradients_reach_a_traced_generator():
    weights = np.arange(9.0).reshape(3, 3)

    def total(rates):
        return (weights * rates_of(ct.Chain.from_generator(rates))).sum()

    found = jax.jit(jax.grad(total))(3 * np.array(FORK))
    np.testing.assert_allclose(found, [[0, 1, 2], [3, 0, 5], [0, 0, 0]], atol=1e-14)
    assert jax.jit(jax.grad(lambda q: total([[0, q, 1], [0, 0, 2 * q], [0, 0, 0]])))(1.0) == 11
    assert jax.jit(lambda q: ct.Chain.from_generator([[0, q], [0, 0]]))(1.0).waiting[1] is None


def test_lists_may_hold_tracers():
    def make(p):
        chain = ct.Chain([[0, p, 1 - p], [0, 0, 1], [1, 0, 0]], [ct.Exponential(rate=p)] * 3)
        emission = ct.Normal(mean=[0, p, 2], sd=p)
        effects = {"age": {(0, 2): p}}
        return ct.Model(chain, emission, initial=[p, 1 - p, 0], effects=effects)

    assert eqx.tree_equal(jax.jit(make)(0.25), make(0.25))


def test_a_model_passes_through_plain_transformations():
    model = ct.Model(pair(), initial="stationary", start="equilibrium", effects=["sex", "age"])
    assert jax.jit(lambda model: model)(model).initial == "stationary"
    gradient = jax.grad(lambda model: model.chain.waiting[1].scale ** 2)(model)
    assert gradient.chain.waiting[1].scale == 6
    assert "Weibull(shape=0, scale=6)" in repr(gradient)
    np.testing.assert_array_equal(model.effects["age"], np.zeros((2, 2)))


def test_initial_and_effects_by_label():
    model = ct.Model(pair(), initial={"ill": 1}, effects={"age": {("ill", "well"): 0.5}})
    np.testing.assert_array_equal(model.initial, [0, 1])
    np.testing.assert_array_equal(model.effects["age"], [[0, 0], [0.5, 0]])


def test_equilibrium_needs_finite_means_only_where_a_subject_can_begin():
    racing = ct.CompetingRisks({(0, 1): HEAVY, (0, 2): HEAVY})
    for chain, initial in [
        (pair(LEAVE, [SLOW, None]), None),
        (pair(waiting=[Logarithmic(1.5), HEAVY]), [1, 0]),
        (racing, None),
    ]:
        assert ct.Model(chain, initial=initial, start="equilibrium").start == "equilibrium"


TWO_CYCLES = np.kron(np.eye(2), SWAP)
REFUSED = [
    (lambda: pair([[0, 1.1], [1, 0]]), "state 'well'.*sums to 1.1"),
    (lambda: pair([[0, 1], [0.7, 0.3]]), "state 'ill' has 0.3 on the diagonal"),
    (lambda: pair([[0, np.nan], [1, 0]]), "state 'well' has nan for state 'ill'"),
    (lambda: pair([[0, 1], [1]]), "rows of equal length"),
    (lambda: pair([[0, 1]]), "a row and a column"),
    (lambda: pair(LEAVE), "state 'ill' sums to 0"),
    (lambda: pair(waiting=[FAST, None]), "state 'ill' has no waiting law"),
    (lambda: pair(waiting=[FAST]), "each of the 2 states"),
    (lambda: pair(waiting=FAST), "must be a list"),
    (lambda: pair(waiting=[FAST, 2.0]), "state 'ill' must be a waiting law"),
    (lambda: pair(waiting={"well": FAST, "sick": FAST}), "'sick'"),
    (lambda: pair(waiting=[{"well": FAST}, FAST]), "cannot jump to itself"),
    (lambda: ct.Chain(FORK, [{1: FAST}, FAST, None]), "jumps to 2.*no law"),
    (lambda: ct.Chain(SWAP, [FAST] * 2, states=["a", "a"]), "'a' 2 times"),
    (lambda: ct.Chain(SWAP, [FAST] * 2, states="ab"), "list of labels"),
    (lambda: ct.Chain(SWAP, [FAST] * 2, states=[0.5, 1.5]), "strings or integers"),
    (lambda: ct.Chain(SWAP, [FAST] * 2, states=["a"]), "1 labels"),
    (lambda: ct.Chain(np.broadcast_to(0.0, (10**6, 10**6)), []), "1 to 1024 states"),
    (lambda: ct.Chain.from_generator([[0, -1], [1, 0]]), "-1 from state 0 to 1"),
    (lambda: ct.Chain.from_generator([[-2, 1], [1, 0]]), "-2 on the diagonal for state 0"),
    (lambda: ct.CompetingRisks({(0, 10**12): FAST}), "1 to 1024 states"),
    (lambda: ct.CompetingRisks({(0, 0): FAST}), "cannot jump to itself"),
    (lambda: ct.CompetingRisks({"ab": FAST}), "must be a pair"),
    (lambda: ct.CompetingRisks({(0, 1): FAST}, states=["a", "b"]), "names the state 0"),
    (lambda: ct.CompetingRisks({}), "takes a dict"),
    (lambda: ct.Model(FAST), "must be a Chain"),
    (lambda: ct.Model(pair(), ct.Observed), "the class Observed"),
    (lambda: ct.Model(pair(), ct.Poisson(rate=[1, 2, 3])), "3 entries.*2 states"),
    (lambda: ct.Model(pair(), initial=[0.5, 0.6]), "sums to 1.1"),
    (lambda: ct.Model(pair(), initial=[1]), "a probability for each"),
    (lambda: ct.Model(pair(), initial="well"), "label: 1"),
    (lambda: ct.Model(pair(), start="steady"), "'steady'"),
    (lambda: ct.Model(pair(), end=None), '"open" or "exit"'),
    (lambda: ct.Model(pair(), effects="age"), "list of covariates"),
    (lambda: ct.Model(pair(), effects={"age": 0.5}), "2 by 2 matrix"),
    (lambda: ct.Model(pair(), effects={"age": [[0, np.inf], [0, 0]]}), "'well' to 'ill'"),
    (lambda: ct.Model(pair(LEAVE, [FAST, None]), initial="stationary"), "'ill' is absorbing"),
    (lambda: ct.Model(ct.Chain(TWO_CYCLES, [FAST] * 4), initial="stationary"), "0 and 2 never"),
    (lambda: ct.Model(pair(waiting=[FAST, HEAVY]), initial="stationary"), "'ill' has none"),
    (lambda: ct.Model(pair(waiting=[Logarithmic(1), FAST]), start="equilibrium"), "'well' has no"),
]


@pytest.mark.parametrize(("make", "message"), REFUSED, ids=[message for _, message in REFUSED])
def test_bad_declarations_are_refused_inside_a_trace_too(make, message):
    for call in make, jax.jit(make):
        with pytest.raises(ct.ModelError, match=message):
            call()


def test_displays_show_values_and_keep_labels_as_text():
    chain = ct.Chain(FORK, [SLOW, {"$x$": FAST}, None], states=["<b>", "=1+1", "$x$"])
    model = ct.Model(chain, effects=["<script>"])
    assert "Weibull(shape=2, scale=3), then to '=1+1' (0.25), '$x$' (0.75)" in repr(model)
    for shown in model, chain, ct.CompetingRisks({("<b>", "$x$"): FAST}):
        page = shown._repr_html_()
        assert "&lt;b&gt;" in page and "<b>" not in page and "<script>" not in page
        assert "mathjax_ignore" in page


def test_a_large_chain_is_shown_in_part():
    chain = ct.Chain(np.roll(np.eye(200), 1, axis=1), [FAST] * 200)
    assert "160 more rows" in repr(chain)
