"""The measures that other tests, and the validation, rest on."""

import json

import numpy as np
import pytest
from conftest import flags

from carruthers_tomo.simulation import validation
from carruthers_tomo.simulation.experiments import Score


def test_a_score_counts_only_where_the_requirements_hold():
    truth = np.array([100, 100, 200, 25, 24.9])
    score = Score.of(truth * [1.5, 0.875, 1.25, 1, 9], truth * [0.125, 0.125, 0.25, 0.5, 0], truth)
    assert score == Score(worst=0.5, median=0.1875, within_2_sigma=0.75, median_sigma=0.1875, voxels=4)


@pytest.mark.long
def test_validate(cli, tmp_path):
    status, output, _ = cli("validate", "--out", tmp_path, "--trials", 2, *flags())
    record = json.loads((tmp_path / "validation.json").read_text())
    assert status == 0
    assert "84%: met" in output
    assert (tmp_path / "error_slices.png").exists()
    assert [trial["truth"] for trial in record["trials"]] == ["solar_max", "solar_min"]
    assert all(trial["storm"]["announced"] and trial["storm"]["worst_change"] < 0.2 for trial in record["trials"])
    assert [row["ours"]["worst"] < row["paper_worst"] for row in record["section_6"]] == [True, True]


def test_validate_fails_if_any_requirement_is_missed_too_often(cli, tmp_path, monkeypatch):
    def score(worst):
        return Score(worst, 0.01, 1, 0.01, 10)

    monkeypatch.setattr(validation, "compare_with_paper", lambda *_: validation.Comparison("", score(0), 1, 1, 1))

    def trial(worst, change, hourly):
        storm = validation.StormScore(0.3, True, hourly, score(worst), score(worst))
        return validation.Trial("solar_max", "2026", 9, 0, score(worst), change, storm)

    cases = (3, (0.51, 0.21, 0.21), 0), (4, (0.51, 0.1, 0.1), 1), (4, (0.4, 0.21, 0.1), 1), (4, (0.4, 0.1, 0.21), 1)
    for misses, bad, expected in cases:
        trials = [trial(*bad)] * misses + [trial(0.4, 0.1, 0.1)] * (20 - misses)
        monkeypatch.setattr(validation, "run_trial", lambda k, *_, trials=trials: trials[k])
        status, output, _ = cli("validate", "--out", tmp_path, "--trials", 20)
        assert status == expected
        assert ("NOT MET" in output) == bool(expected)
