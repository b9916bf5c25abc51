"""A quick sample of random models. `python -m random_models`, in this folder, runs as many as you like."""

import pytest
from random_models.checks import AGREES, AGREES_WHERE_OFFERED, check_solution, check_structure, has_plain_rates
from random_models.writing import random_model


@pytest.mark.parametrize("seed", [seed for seed in range(50) if has_plain_rates(random_model(seed))])
def test_the_rates_and_rewards_are_those_of_the_plain_chain(seed):
    assert check_structure(random_model(seed)) == AGREES


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 4, 5, 7, 59])
def test_the_measures_and_their_gradient_are_those_of_the_plain_chain(seed):
    assert check_solution(random_model(seed)) in (AGREES, AGREES_WHERE_OFFERED)
