import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def people():
    """A fully labelled table: each costly column has its surrogate beside it."""
    random, size = np.random.default_rng(0), 120
    bmi, histol = random.uniform(18, 40, size), random.integers(0, 2, size)
    topic = random.choice(["economy", "health", "war"], size)
    people = random.integers(1, 9, size)
    return pd.DataFrame(
        {
            "id": [f"p{row}" for row in range(size)],
            "age": random.uniform(20, 80, size),
            "site": np.resize(["b", "a", "c"], size),
            "stage": np.resize([1, 2, 3, 10], size),
            "relapse": random.integers(0, 2, size),
            "bmi": bmi,
            "bmi_self": 0.9 * bmi + random.uniform(2, 3, size),
            "histol": histol,
            "instit": np.where(random.random(size) < 0.9, histol, 1 - histol),
            "topic": topic,
            "guess": np.where(random.random(size) < 0.8, topic, "war"),
            "people": people,
            "cases": random.binomial(people, 0.4),
            "weight": random.uniform(1, 3, size),
        }
    )
