import pyreadstat
import pytest

import twostage_jax as ts
from _twostage_command import main


class Stopped(Exception):
    """Holds what the command passes to `ts.procova`."""


@pytest.fixture
def run(tmp_path, capsys):
    def ran(tables, *flags, suffix="csv", **style):
        paths = [str(tmp_path / f"{name}.{suffix}") for name in ("trial", "past")[: len(tables)]]
        for table, path in zip(tables, paths, strict=True):
            if suffix == "csv":
                table.to_csv(path, index=False, **style)
            else:
                {"xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}[suffix](
                    table, path, **style
                )
        return main(["procova", *paths, *flags]), *capsys.readouterr()

    return ran


@pytest.fixture
def passed(run, monkeypatch, capsys):
    """The tables and options that reach the analysis, and the warnings up to there."""

    def stop(*tables, **options):
        raise Stopped(tables, options)

    def ran(*arguments, **style):
        monkeypatch.setattr(ts, "procova", stop)
        with pytest.raises(Stopped) as stopped:
            pytest.fail(run(*arguments, **style)[2])
        return *stopped.value.args, capsys.readouterr().err

    return ran
