"""Working out what tells a run from any other, for its checkpoint."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from jregen._xla import jit_unoptimised, split_static
from jregen.checkpoint._built_in import built_in_parts
from jregen.checkpoint._digests import (
    callbacks_digest,
    computation_digest,
    fingerprint,
    hash_arrays,
    spelled_callbacks,
    without_addresses,
)
from jregen.checkpoint._file import RunIdentity
from jregen.checkpoint._specification import Specification, computation_specification
from jregen.drivers._description import present_jaxpr
from jregen.drivers._kernel import Job
from jregen.drivers._sample import sample
from jregen.drivers._stepping import Stepper
from jregen.methods._method import AbstractMethod
from jregen.random import _streams as streams

_FINGERPRINT_STEPS = 64
_root_seed = jit_unoptimised(streams.root_seed)


def identity(job: Job, chains: int, key: PRNGKeyArray, further: dict[str, Any]) -> RunIdentity:
    """That of a run with these `further` settings."""
    stepper = job.stepper
    settings = {
        "model": type(stepper.chain).__name__,
        "methods": [_spelled_out(method) for method in job.methods],
        "key": np.asarray(_root_seed(key)).tolist(),
        "chains": chains,
        "precision": jnp.result_type(float).name,
        **further,
    }
    parameters = jax.tree.leaves(split_static(stepper)[0])
    built_in = built_in_parts((stepper.chain, stepper.observe))
    if built_in is None:
        specification, callbacks = _users_code(stepper, parameters)
    else:
        specification, callbacks = Specification(built_in), []
    path = sample(stepper.chain, key=key, steps=_FINGERPRINT_STEPS, observe=stepper.observe)
    return RunIdentity(
        methods=job.methods,
        settings=settings,
        is_built_in=built_in is not None,
        digest=hash_arrays(stepper.description.digest, parameters),
        specification=specification,
        callbacks=callbacks_digest(callbacks),
        callback_specification=Specification(callbacks) if callbacks else None,
        parameters=fingerprint((stepper, job.methods)),
        first_draws=fingerprint((path.values, path.weights, path.atoms, path.durations)),
    )


def _users_code(
    stepper: Stepper, parameters: list[Any]
) -> tuple[Specification | None, list[Any] | None]:
    """Its specification, and its callbacks as they are now, since they read globals when run."""
    jaxpr = present_jaxpr(stepper.chain, stepper.observe)
    digest = computation_digest(without_addresses(str(jaxpr)), jaxpr)
    # A chain keeps its kernel when a global changes, and a new trace is then not what it runs.
    is_what_runs = digest == stepper.description.digest
    specification = computation_specification(jaxpr, parameters) if is_what_runs else None
    return specification, spelled_callbacks(jaxpr)


def _spelled_out(method: AbstractMethod) -> str:
    """The method with every setting."""
    own = {field.name: getattr(method, field.name) for field in dataclasses.fields(method)}
    shown = (f"{name}={np.asarray(x).tolist()}" for name, x in own.items() if name[0] != "_")
    return f"{type(method).__name__}({', '.join(shown)})"
