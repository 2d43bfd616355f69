import pytest

from twostage_jax._simulation import tasks


@pytest.fixture
def fitted(monkeypatch):
    """A list with (rows, cells, replicates) for each batch of fits that share their draws."""
    batches, fit = [], tasks.fit_replicates

    def counted(calls, keys, *inputs):
        batches.append((calls[0].rows, len(calls), len(keys)))
        return fit(calls, keys, *inputs)

    monkeypatch.setattr(tasks, "fit_replicates", counted)
    return batches
