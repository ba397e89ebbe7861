import os
from concurrent.futures import wait
from functools import partial

import pytest

from packwatch.health.crew import Crew


@pytest.fixture
def crew():
    yield (crew := Crew())
    crew.dismiss()


def fatal_elsewhere(home):
    if os.getpid() != home:
        os._exit(1)
    return "done at home"


def test_a_job_whose_process_dies_is_done_here_and_so_are_later_ones(crew):
    crew.hire(int)
    offered = [crew.offer(os.getpid), crew.offer(partial(fatal_elsewhere, os.getpid()))]
    assert not wait(offered, timeout=60).not_done
    elsewhere, redone, later = crew.finish([*offered, crew.offer(os.getpid)])
    assert elsewhere != os.getpid()
    assert (redone, later) == ("done at home", os.getpid())


def test_the_error_of_a_job_is_raised_here(crew):
    crew.hire(int)
    offered = [crew.offer(partial(int, "cell"))]
    assert not wait(offered, timeout=60).not_done
    with pytest.raises(ValueError, match="cell"):
        crew.finish(offered)
