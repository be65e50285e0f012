import pytest

from qke.lab.sweep import runner as sweep_module
from support.sweeps import added_up, sweep

FLAGS = "--code pg1-2-3 --qber 1% 6%"
LOW, HIGH = ("PG1(2,3)", 0.01, "fast"), ("PG1(2,3)", 0.06, "fast")


def test_a_point_ends_at_its_samples_or_exactly_at_its_errors(tmp_path):
    sweep(tmp_path / "a.csv", f"{FLAGS} --samples 1001 --max-errors 25")
    points = added_up(tmp_path / "a.csv")
    assert points[LOW]["samples"] == 1001
    assert points[HIGH]["failed_syndrome"] + points[HIGH]["undetected"] == 25
    assert 25 < points[HIGH]["samples"] < 200


@pytest.mark.parametrize("decoder", ["fast", "spa"])
def test_a_run_in_stages_equals_one_run(tmp_path, decoder):
    flags = f"{FLAGS} --decoder {decoder}"
    for limits in ("--samples 45", "--samples 700 --max-errors 31", "--samples 900"):
        sweep(tmp_path / "stages.csv", f"{flags} {limits}")
    sweep(tmp_path / "once.csv", f"{flags} --samples 900")
    assert added_up(tmp_path / "stages.csv") == added_up(tmp_path / "once.csv")


def test_a_finished_sweep_adds_nothing(tmp_path):
    path = tmp_path / "a.csv"
    sweep(path, f"{FLAGS} --samples 200")
    before = path.read_bytes()
    for flags in ("--samples 200", "--samples 100 --epsilon 1e-9", "--max-errors 1 --samples 200"):
        assert sweep(path, f"--code PG1(2,3,1,1) --qber 0.06 1% 0.01 {flags}") == 0
    assert path.read_bytes() == before


def test_another_decoder_starts_afresh_and_another_seed_adds_new_samples(tmp_path):
    path = tmp_path / "a.csv"
    sweep(path, f"{FLAGS} --samples 300")
    first = added_up(path)[HIGH]
    sweep(path, f"{FLAGS} --samples 300 --decoder spa")
    assert added_up(path)[HIGH] == first
    assert added_up(path)["PG1(2,3)", 0.06, "spa"]["samples"] == 300
    sweep(path, f"{FLAGS} --samples 300 --seed 1")
    second = added_up(path)[HIGH] - first
    assert second["samples"] == 300
    assert second != first


def test_an_interrupted_sweep_saves_what_it_has_counted(tmp_path, monkeypatch):
    simulate = sweep_module.simulate

    def interrupt(batch):
        if batch.first_sample > 1000:
            raise KeyboardInterrupt
        return simulate(batch)

    with monkeypatch.context() as patch:
        patch.setattr(sweep_module, "simulate", interrupt)
        assert sweep(tmp_path / "cut.csv", f"{FLAGS} --samples 3000") == 130
    assert 1000 < max(point["samples"] for point in added_up(tmp_path / "cut.csv").values()) < 3000
    for name in ("cut.csv", "whole.csv"):
        sweep(tmp_path / name, f"{FLAGS} --samples 3000")
    assert added_up(tmp_path / "cut.csv") == added_up(tmp_path / "whole.csv")
