import jax
import pytest


@pytest.fixture
def as_accelerator(monkeypatch):
    """Have the CPU run what is written for an accelerator."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *a, default, **_: default(*a))
    jax.clear_caches()
    yield
    jax.clear_caches()
