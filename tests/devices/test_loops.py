"""The accelerator's loops, run on the CPU, give what the CPU's own give, and never wait."""

import contextlib
import functools
import shutil
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
from core.oracles import short_paths
from released import runs as released
from released.test_checkpoints import DATA

import jregen
from jregen import Status, _loops, methods, models
from jregen.checkpoint._digests import _equations

pytestmark = [short_paths, pytest.mark.usefixtures("unoptimised")]

KEY = jax.random.key(0)
QUEUE = models.WaitingTimes(0.5)
ONE_DEVICE = {"key": KEY, "chains": 3, "devices": jax.devices()[:1]}
# Blocks double in length after 256, 512, 1,024 and 2,048 draws, and then fill a segment.
EDGES = [1, 3, 5, 31, 33, 255, 256, 257, 290, 512, 513, 1023, 1025, 2047, 2049, 4100, 33_000]
WITH_ATOMS = [
    methods.Derandomized(atom=1, lag=2),
    methods.Standard(),
    methods.Rerandomized(0.5),
    methods.BatchMeans(9),
    methods.Auto(covariance=True),
    methods.MultiAtom(2),
]
PERMUTED = [
    methods.Permuted(0, 1),
    methods.SecondMoment(0, 1),
    methods.HittingChance(0, 1),
    methods.HittingReward(0, 1),
]
TIMED = released.own_chain()


@contextlib.contextmanager
def accelerated():
    with mock.patch.object(_loops, "CPU", _loops.ACCELERATOR):
        yield


def assert_alike(first, second, rtol=1e-9):
    """Every array of the results agrees, the sums of each block too."""
    for (place, ours), theirs in zip(
        jax.tree.leaves_with_path(first), jax.tree.leaves(second), strict=True
    ):
        theirs = np.asarray(theirs)
        scale = (
            np.abs(theirs[np.isfinite(theirs)]).max(initial=1) if theirs.dtype.kind == "f" else 0
        )
        name = jax.tree_util.keystr(place)
        np.testing.assert_allclose(ours, theirs, rtol, rtol * scale, err_msg=name)


def on_both(run):
    with accelerated():
        first = run()
    assert_alike(first, run())
    return first


def marks(x):
    return x > 1.5, x < 2


def test_a_platform_gets_its_loops():
    assert _loops.loops() is _loops.for_platform("cpu") is _loops.CPU
    assert {_loops.for_platform(name) for name in ("gpu", "tpu")} == {_loops.ACCELERATOR}
    with mock.patch("jax.default_backend", lambda: "gpu"):
        assert _loops.loops() is _loops.ACCELERATOR
        assert _loops.loops(jax.device_put(0.0, jax.devices()[1])) is _loops.CPU


@pytest.mark.parametrize("burn_in", [0, 37])
@pytest.mark.parametrize(
    "settings", [{}, {"progress": True}, {"whole_cycles": True}], ids=["plain", "pieces", "cycles"]
)
def test_the_blocks_agree_across_their_edges(burn_in, settings):
    run = functools.partial(jregen.simulate, QUEUE, burn_in=burn_in, **ONE_DEVICE, **settings)
    for steps in EDGES:
        on_both(functools.partial(run, steps=steps))


def test_every_method_agrees_with_lags_atoms_and_durations():
    for steps in (333, 2100):
        run = functools.partial(jregen.simulate, steps=steps, burn_in=5, **ONE_DEVICE)
        assert np.isfinite(on_both(functools.partial(run, TIMED, WITH_ATOMS))[-1].tavc).all()


def test_the_permuted_methods_agree_on_whole_cycles():
    run = {"cycles": 100, "observe": marks, **ONE_DEVICE}
    found = on_both(lambda: jregen.simulate(released.two_atoms(), PERMUTED, **run))
    assert (found[1].cycles == 100).all()


@contextlib.contextmanager
def judged_on_the_device():
    with mock.patch.object(_loops.CpuLoops, "most_judged_by_numpy", 1):
        yield


@pytest.mark.parametrize(
    "run",
    [
        functools.partial(jregen.simulate, TIMED, WITH_ATOMS, steps=333, burn_in=5, chains=3),
        functools.partial(
            jregen.simulate, released.two_atoms(), PERMUTED, observe=marks, cycles=9, chains=3
        ),
        functools.partial(jregen.simulate, models.TwoState(0.3), steps=40, chains=4500),
        functools.partial(jregen.simulate_until, QUEUE, half_width=0.1, max_steps=10**4, chains=8),
    ],
    ids=["methods", "cycles", "rounds", "stopped"],
)
def test_the_device_judges_many_chains_as_numpy_does(run):
    with judged_on_the_device():
        found = run(key=KEY)
    assert_alike(found, run(key=KEY))


def test_chains_judged_on_the_device_pool_with_others_and_name_a_fault():
    run = functools.partial(jregen.simulate, QUEUE, steps=500, chains=3)
    others = run(key=jax.random.key(1))
    with judged_on_the_device():
        found = run(key=KEY)
        with pytest.raises(ValueError, match=r"draw \d+.*chain=0"):
            run(key=KEY, observe=jnp.log)
    assert_alike(jregen.pool([found, others]), jregen.pool([run(key=KEY), others]))


def barriers_hold():
    """JAX 0.10 drops a barrier before it fuses operations for a CPU, though not for a GPU."""

    def used_twice(x):
        kept = jax.lax.optimization_barrier(x * x)
        return kept + 1, kept + 2

    return jax.jit(used_twice).lower(np.ones(9)).compile().as_text().count(" multiply(") == 1


def test_a_samplers_signals_agree():
    """So do its counts of changes, which need a rejected move to repeat the state to the bit."""
    sampler, is_exact = released.sampler(), barriers_hold()

    def run():
        result = jregen.simulate(sampler, steps=300, **ONE_DEVICE)
        if is_exact:
            return result
        return eqx.tree_at(lambda own: own._statistics.sums.changes, result, 0.0)

    assert (on_both(run)._statistics.sums.sampler.drift != 0).all()


def test_the_observable_and_the_next_step_see_one_rounding_of_a_state():
    model = jregen.Chain(lambda key: 0.0, lambda x, key: (jnp.sinh(x), 0.5), jnp.cosh)
    with accelerated():
        program = jax.make_jaxpr(lambda key: jregen.simulate(model, key=key, steps=100).mean)(KEY)
    equations = [*_equations(program.jaxpr)]
    (stepped,) = (one.outvars[0] for one in equations if one.primitive.name == "sinh")
    (barrier,) = (one for one in equations if any(stepped is given for given in one.invars))
    (observed,) = (one.invars[0] for one in equations if one.primitive.name == "cosh")
    assert barrier.primitive.name == "optimization_barrier"
    assert observed is barrier.outvars[0]


@pytest.mark.parametrize("traced", [False, True])
def test_a_stopping_rule_stops_at_the_same_step(traced):
    def run():
        def stopped(key):
            settings = ONE_DEVICE | {"key": key, "burn_in": 37}
            return jregen.simulate_until(QUEUE, half_width=0.1, max_steps=10**5, **settings)

        return (jax.jit(stopped) if traced else stopped)(KEY)

    assert on_both(run).status == Status.OK


def test_stored_paths_agree():
    def run():
        path = jregen.sample(TIMED, key=KEY, steps=300, burn_in=5, chains=3)
        chosen = [methods.Derandomized(), methods.Spectral(), methods.MultiAtom(2)]
        return path, jax.vmap(lambda own: own.estimate(chosen))(path)

    on_both(run)


def test_steps_past_the_end_leave_no_trace_and_a_bad_one_is_found():
    def step(count, key):
        return count + 1, jnp.where(count < 45, 0.5, jnp.nan)

    model = jregen.Chain(lambda key: 0, step, lambda count: jnp.sqrt(44.5 - count))
    run = functools.partial(jregen.simulate, model, key=KEY)
    assert on_both(lambda: run(steps=44)).draws == 44
    with accelerated(), pytest.raises(ValueError, match="value nan at draw 44"):
        run(steps=45)


def test_float32_stays_accurate_with_tiny_weights():
    model, length = models.Independent(1e-6), {"key": KEY, "steps": 2**20}
    with jax.enable_x64(False), accelerated():
        narrow = jregen.simulate(model, **length)
    values = np.asarray(jregen.sample(model, **length).values)
    centred = values - values.mean()
    discounted = scipy.signal.lfilter([1], [1, 1e-6 - 1], centred)
    assert narrow.tavc.dtype == np.float32
    np.testing.assert_allclose(narrow.tavc, centred @ (2 * discounted - centred) / 2**20, 1e-3)
    np.testing.assert_allclose(narrow.mean, values.mean(), atol=1e-6)


@pytest.mark.parametrize("whole_cycles", [False, True])
def test_a_checkpoint_passes_between_the_kinds(whole_cycles, tmp_path):
    settings = {"burn_in": 37, "whole_cycles": whole_cycles, **ONE_DEVICE}
    run = functools.partial(jregen.simulate, QUEUE, **settings)
    kinds = [accelerated, contextlib.nullcontext] * 2
    for steps, kind in zip([100, 300, 1100, 5000], kinds, strict=True):
        with kind():
            resumed = run(steps=steps, checkpoint=tmp_path / "run")
        assert_alike(resumed, run(steps=steps))


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_checkpoint_resumes_on_an_accelerator(version, tmp_path):
    def run():
        path = shutil.copy(DATA / f"format{version}" / "derandomized.ckpt", tmp_path)
        return released.RUNS["derandomized"](released.RESUMED, path)

    on_both(run)


def waits(operation, functions):
    """The conditionals and the loops of unknown length in some lowered code, outermost first."""
    if operation.name in ("stablehlo.case", "stablehlo.if") or is_open_ended(operation):
        yield operation
    if operation.name == "func.call":
        yield from waits(functions[operation.attributes["callee"].value], functions)
    for block in (block for region in operation.regions for block in region):
        for inner in block:
            yield from waits(inner.operation, functions)


def is_open_ended(operation):
    if operation.name != "stablehlo.while":
        return False
    condition = [inner.operation.name for inner in operation.regions[0].blocks[0]]
    return condition != ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]


def waits_of(function, *arguments):
    """For each wait of the program as a GPU would get it, how many more lie inside."""
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {one.attributes["sym_name"].value: one.operation for one in module.body}
    return [len([*waits(one, functions)]) - 1 for one in waits(functions["main"], functions)]


@pytest.mark.parametrize(
    ("model", "chosen", "settings"),
    [
        (QUEUE, methods.Derandomized(), {}),
        (models.Pump(4), methods.Auto(), {}),
        (TIMED, WITH_ATOMS[:4], {}),
        (released.two_atoms(), PERMUTED, {"whole_cycles": True, "observe": marks}),
    ],
    ids=["queue", "pump", "lags", "cycles"],
)
def test_the_only_wait_is_for_the_next_segment(model, chosen, settings):
    def run(key):
        return jregen.simulate(model, chosen, key=key, steps=5000, chains=64, **settings)

    with accelerated():
        assert waits_of(run, KEY) == [0]


def test_the_cpus_loops_would_wait_inside_a_segment():
    assert waits_of(lambda key: jregen.simulate(QUEUE, key=key, steps=5000), KEY)[0] >= 4


def test_a_stored_path_waits_only_to_skip_the_fit_of_its_tail():
    def run(values):
        result = jregen.estimate(values, values, methods.Auto())
        return result.interval(), result.status

    with accelerated():
        assert waits_of(jax.vmap(run), np.zeros((4, 5000))) == [0]


def test_only_a_short_step_without_loops_is_unrolled():
    def copies(step):
        def run(key):
            model = jregen.Chain(lambda key: 0.0, lambda x, key: (jnp.sin(step(x)), 0.5))
            return jregen.simulate(model, key=key, steps=100).mean

        with accelerated():
            text = str(jax.make_jaxpr(run)(KEY))
        return text.count("unroll=16")

    def looping(x):
        return jax.lax.while_loop(lambda y: y < 1, jnp.exp, x)

    def long(x):
        return functools.reduce(lambda y, _: jnp.cos(y), range(500), x)

    assert copies(looping) == copies(long) == copies(jnp.cos) - 1
