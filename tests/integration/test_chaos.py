"""The short form of the chaos run. The broker is shared, so another test restarts one."""

from tests.validation.chaos.faults import DECKS
from tests.validation.chaos.run import open_stack, run


def test_three_workers_on_a_cluster_with_replicas_outlast_every_kind_of_fault(
    scenario, kafka, tmp_path
):
    with open_stack(tmp_path, scenario, kafka) as stack:
        struck = run(stack, scenario, seed=1, faults=13)
    kinds = [*DECKS["workers"], *DECKS["redis"], DECKS["receiver"][0]]
    assert struck.keys() == {fault.__name__ for fault in kinds}
