import pytest

from twostage_jax._compile import compiled


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The cache's folder, which does not exist yet. No test can reach the real home."""
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("TWOSTAGE_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


@pytest.fixture
def afresh(folder, compiles):
    """Call as a new process would, and return the result and whether the function compiled."""

    def call(function, *args, **options):
        compiled._jitted.cache_clear()
        compiles.clear()
        result = compiled.call_compiled(function, *args, **options)
        return result, f"jit({function.__name__})" in compiles

    return call
