"""A program for the released versions keeps its answers. io/test_files.py opens their spaces."""

import json
from pathlib import Path

import pytest
from cases import launch

pytestmark = [pytest.mark.serial, pytest.mark.slow]
SCRIPTS = Path(__file__).with_name("scripts")


def test_every_released_name_and_flag(tmp_path):
    now = json.loads(launch(SCRIPTS / "released.py", cwd=tmp_path).stdout)
    then = json.loads((SCRIPTS / "released_answers.json").read_text())
    assert now == {name: pytest.approx(numbers, rel=0.015) for name, numbers in then.items()}
