"""Prints the figures of the chaos run in docs/accuracy.md. It takes about ten minutes.

The Redis Cluster has three primaries with a replica each, and `min-replicas-to-write 1`. Up to four
faults overlap in each round. The seed fixes the faults and their order, but not how the processes
interleave. A full disk is imitated by a limit on the server's file size.
"""

import argparse
import logging
import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.integration.scenario import Scenario
from tests.support.servers import KafkaServer
from tests.validation.chaos.run import open_stack, run

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seed", type=int, default=1)
parser.add_argument("--faults", type=int, default=200)
parser.add_argument("--copies", type=int, default=6, help="of the scenario's six packs")
chosen = parser.parse_args()
logging.getLogger("aiokafka").setLevel(logging.CRITICAL)  # it logs each attempt to connect
folder, started_s = Path(tempfile.mkdtemp(prefix="packwatch-chaos-")), time.monotonic()


def tell(text):
    print(f"{time.monotonic() - started_s:4.0f} s  {text}", file=sys.stderr)


tell(f"if the run fails, the logs stay in {folder}")
scenario = Scenario(folder, chosen.copies)
with (
    KafkaServer(folder / "kafka") as broker,
    open_stack(folder, scenario, broker.bootstrap, broker) as stack,
):
    struck = run(stack, scenario, chosen.seed, chosen.faults, tell)
    events, messages = len(stack.inbox.events()), len(stack.inbox.messages)
    rebuilds = sum(worker.log.count("rebuilding from Kafka") for worker in stack.workers)
shutil.rmtree(folder)

print(f"seed {chosen.seed}: {struck.total()} faults in {time.monotonic() - started_s:.0f} s")
for name, count in sorted(struck.items()):
    print(f"{count:4} {name.replace('_', ' ')}")
print(f"{len(stack.undone_bytes)} failovers undid {sum(stack.undone_bytes)} bytes of writes")
print(f"{rebuilds} times Redis lacked records below Kafka's committed offset")
print(f"{len(scenario.reports)} reports from {len(scenario.records)} records equal the undisturbed")
print(f"all {events} alert events arrived, with {messages - events} repeats")
