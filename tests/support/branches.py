"""The switch that makes a CPU take an accelerator's branches."""

import os

import jax
import pytest

SWITCH = "HMVP_TEST_ACCELERATOR_BRANCHES"  # In the environment, so that child processes have it.


def as_on_a_gpu(*arguments, default=None, **branches):
    return branches.get("cuda", default)(*arguments)


def obey_switch():
    if SWITCH in os.environ:
        jax.lax.platform_dependent = as_on_a_gpu


def needs_own_branches():
    """For a test of the choice itself, or of what only a CPU does."""
    if SWITCH in os.environ or jax.default_backend() != "cpu":
        pytest.skip("needs a CPU that takes its own branches")
