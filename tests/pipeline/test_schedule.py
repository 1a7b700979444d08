"""A schedule that is stopped, changed and started again, and the history that it keeps."""

import sqlite3
from contextlib import closing
from datetime import UTC, datetime, timedelta

import httpx
import pytest
from conftest import quick
from prefect.client.orchestration import get_client
from prefect.states import Scheduled

from carruthers_tomo.errors import ConfigError
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.pipeline.orchestration import flows, schedule, server


def test_a_run_takes_the_servers_settings_and_stands_for_those_missed(tmp_path, prefect_url, monkeypatch):
    old, new = (
        Job(inputs=(tmp_path / name,), out=tmp_path, config=quick(), end=name) for name in ("20260309", "20260301")
    )
    with old.serving():
        deployments = [
            schedule.scheduled.to_deployment(schedule._deployment_name(out), parameters={"out": out}).apply()
            for out in (tmp_path, tmp_path / "another")
        ]
    with get_client(sync_client=True) as client:
        planned = [
            client.create_flow_run_from_deployment(
                each, state=Scheduled(scheduled_time=datetime.now(UTC) + timedelta(hours=hours))
            ).id
            for each in deployments
            for hours in (-12, -6, 6)
        ]
        done = []
        monkeypatch.setattr(flows.process, "fn", done.append)
        with new.serving():
            with pytest.raises(ConfigError, match="another `serve`"), old.serving():
                pass
            old.save()  # as a `run` in the same folder does
            schedule.scheduled(tmp_path)
        assert done == [new]
        assert {run.id for run in client.read_flow_runs()} & set(planned) == set(planned[2:])


def test_an_idle_run_adds_no_figure_to_the_history(finished, monkeypatch):
    figures = []
    monkeypatch.setattr(flows, "create_image_artifact", lambda *given: figures.append(given))
    assert flows.process(finished, return_state=True).is_completed()
    assert not figures


def test_a_damaged_history_is_told_from_a_sound_one(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "prefect.db")) as history, history:
        history.execute("create table runs (name)")
        history.executemany("insert into runs values (?)", [("x" * 100,)] * 500)
    whole = path.read_bytes()
    assert not server._is_damaged(path)
    for damaged in (b"a web page" * 100, whole[:20_000], whole[:9000] + bytes(9000) + whole[18_000:]):
        path.write_bytes(damaged)
        assert server._is_damaged(path)


@pytest.mark.long
@pytest.mark.parametrize("harm", ["update alembic_version set version_num = 'ffff'", "drop table flow_run"])
def test_a_history_that_prefect_cannot_use_is_set_aside(tmp_path, caplog, harm):
    with server.local_server(tmp_path, 0, tuple):
        pass
    with closing(sqlite3.connect(tmp_path / "prefect.db")) as history, history:
        history.execute(harm)
    with server.local_server(tmp_path, 0, tuple) as url:
        assert httpx.post(f"{url}/flow_runs/filter", trust_env=False).json() == []
    (kept,) = tmp_path.glob("set-aside-*/prefect.db")
    assert str(kept.parent) in caplog.text
