"""Training, resuming, scoring and generating on a device that refuses the CPU's tensors."""

import json
import os
from pathlib import Path

import pytest
from commands import run_process


@pytest.fixture(scope="module")
def report(tmp_path_factory, corpus_file, warm_executable):
    here = Path(__file__).parent
    search_path = os.pathsep.join([str(here.parent), *filter(None, [os.environ.get("PYTHONPATH")])])
    options = {"cwd": tmp_path_factory.mktemp("elsewhere"), "env": os.environ | {"PYTHONPATH": search_path}}
    result = run_process([here / "on_another_device.py", corpus_file], prefix=[warm_executable], **options)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


@pytest.mark.parametrize("recipe", ["gpt2", "modern"])
def test_the_results_are_those_of_the_cpu(recipe, report):
    elsewhere, cpu = report[recipe]["elsewhere"], report[recipe]["cpu"]
    assert (len(cpu["losses"]), len(cpu["texts"])) == (2, 2)
    assert elsewhere["losses"] == pytest.approx(cpu["losses"], abs=1e-4)
    assert elsewhere["bits_per_byte"] == pytest.approx(cpu["bits_per_byte"], abs=1e-4)
    assert elsewhere["texts"] == cpu["texts"]


@pytest.mark.parametrize("recipe", ["gpt2", "modern"])
def test_the_host_waits_only_in_a_step_that_it_logs(recipe, report):
    waits = report[recipe]["elsewhere"]["waits"]
    assert waits["3"] == {}
    assert waits["4"]["synchronize"] == 1
    assert waits["4"]["aten._local_scalar_dense.default"] > 0


def test_a_budget_of_seconds_waits_once_a_step(report):
    assert report["timed"]["waits"]["3"] == {"synchronize": 1}
    assert len(report["timed"]["texts"]) == 2


def test_scoring_ids_by_their_parts_waits_only_to_send_and_to_fetch(report):
    assert report["parts"]["waits"] == 2
    assert len(report["parts"]["cpu"]) > 3
    assert report["parts"]["elsewhere"] == pytest.approx(report["parts"]["cpu"], abs=1e-4)


def test_a_tensor_left_on_the_cpu_is_caught(report):
    assert "two devices" in report["planted"]
