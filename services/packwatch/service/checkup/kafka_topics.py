"""Checks of the client's rights, and of the topics' limits. Nothing is written or created."""

import asyncio
from collections.abc import Iterator

from aiokafka import TopicPartition
from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.admin.config_resource import ConfigResource, ConfigResourceType
from aiokafka.errors import (
    GroupAuthorizationFailedError,
    IncompatibleBrokerVersion,
    KafkaError,
    for_code,
)
from aiokafka.protocol.group import HeartbeatRequest

from packwatch.config import KafkaSettings
from packwatch.service.checkup.verdict import Verdict
from packwatch.stream.kafka_client import OWN_RECORD_BYTES, create_topics
from packwatch.stream.kafka_rights import Right, grant, topic_access
from packwatch.stream.topics import extents

# The report of a large pack, before compression.
_REPORT_BYTES = 256 << 10
_ALERT_BYTES = 16 << 10
_SHORT_RETENTION_H = 24
_SIZE, _RETENTION, _POLICY = "max.message.bytes", "retention.ms", "cleanup.policy"


async def check_access(
    admin: AIOKafkaAdminClient, settings: KafkaSettings, partitions: dict[str, list[TopicPartition]]
) -> tuple[list[Verdict], list[str]]:
    """Also returns the topics that can be read. Raises one of `KAFKA_ERRORS`."""
    access = await topic_access(admin, {*settings.formats, *settings.written_topics})
    readable = [topic for topic in settings.formats if access[topic].readable]
    needs = {topic: Right.Read for topic in settings.formats if topic != settings.optional_topic}
    needs |= dict.fromkeys(settings.written_topics, Right.Write)
    missing = [topic for topic in needs if not access[topic].exists]
    refused = dict.fromkeys(missing, "kafka.create_topics is off")
    if missing and settings.create_topics:
        refused = await create_topics(admin, settings, missing, dry_run=True)

    verdicts = []
    for topic, right in needs.items():
        subject = f"topic {topic}"
        if not access[topic].allows(right):
            text = f"not allowed; {grant(right.name, subject)}, and see that it exists"
            verdicts.append(Verdict("problem", subject, text))
        elif topic in refused:
            text = f"missing, and cannot be created ({refused[topic]}); create it"
            verdicts.append(Verdict("problem", subject, text))
        elif topic in missing and right == Right.Read:
            text = "missing; it will be created, but is the name right?"
            verdicts.append(Verdict("warning", subject, text))
        elif topic in missing:
            verdicts.append(Verdict("ok", subject, "missing; the service will create it"))
        elif right == Right.Write:
            told = "may be written" if access[topic].operations >= 0 else "its rights are not told"
            verdicts.append(Verdict("ok", subject, f"exists; {told}"))
    limits = await _limits(admin, [topic for topic in access if access[topic].exists])
    verdicts += _judge_limits(settings, readable, limits)
    if problem := await _workshop_problem(admin, settings):
        text = f"{problem}, or what people typed is lost with Redis"
        verdicts.append(Verdict("warning", f"topic {settings.workshop_topic}", text))
    read = [partition for topic in readable for partition in partitions.get(topic, ())]
    return verdicts + await _group(admin, settings, read), readable


async def _workshop_problem(admin: AIOKafkaAdminClient, settings: KafkaSettings) -> str | None:
    topic = settings.workshop_topic
    access = (await topic_access(admin, [topic]))[topic]
    if lacking := [right.name for right in Right if not access.allows(right)]:
        return f"not allowed; {grant(' and '.join(lacking), f'topic {topic}')}"
    if not access.exists:
        made = settings.create_topics and not await create_topics(admin, settings, [topic], True)
        return None if made else f"missing; create it with {_POLICY}=compact"
    policy = (await _configs(admin, [topic], _POLICY)).get(topic, {}).get(_POLICY, "compact")
    return None if policy == "compact" else f"its records expire; set its {_POLICY} to compact"


async def _limits(admin: AIOKafkaAdminClient, topics: list[str]) -> dict[str, dict[str, int]]:
    configs = await _configs(admin, topics, _SIZE, _RETENTION)
    return {topic: {name: int(v) for name, v in found.items()} for topic, found in configs.items()}


async def _configs(
    admin: AIOKafkaAdminClient, topics: list[str], *names: str
) -> dict[str, dict[str, str]]:
    """Of the topics whose configuration this client may see, which the service does not need."""
    wanted = dict.fromkeys(names)
    resources = [ConfigResource(ConfigResourceType.TOPIC, topic, wanted) for topic in topics]
    try:
        replies = await admin.describe_configs(resources) if resources else []
    except (NotImplementedError, IncompatibleBrokerVersion):
        return {}
    return {
        topic: {name: value for name, value, *_ in entries if name in wanted and value}
        for reply in replies
        for _, _, _, topic, entries in reply.resources
    }


def _judge_limits(
    settings: KafkaSettings, readable: list[str], limits: dict[str, dict[str, int]]
) -> Iterator[Verdict]:
    largest = max((limits.get(topic, {}).get(_SIZE, 0) for topic in readable), default=0)
    sizes = min(largest, OWN_RECORD_BYTES), _ALERT_BYTES, _REPORT_BYTES
    for topic, size in zip(settings.written_topics, sizes, strict=True):
        if (limit := limits.get(topic, {}).get(_SIZE, size)) < size:
            text = f"takes records of only {limit} bytes; raise its {_SIZE} to {size} or more"
            yield Verdict("problem", f"topic {topic}", text)
    for topic in readable:
        hours = limits.get(topic, {}).get(_RETENTION, -1) / 3_600_000
        if 0 <= hours < _SHORT_RETENTION_H:
            text = f"an outage of over {hours:.2g} h loses records; raise its {_RETENTION}"
            yield Verdict("warning", f"topic {topic}", text)


async def _group(
    admin: AIOKafkaAdminClient, settings: KafkaSettings, partitions: list[TopicPartition]
) -> list[Verdict]:
    subject = f"group {settings.group_id}"
    while True:
        try:
            allowed = await _may_join(admin, settings.group_id)
            offsets = await admin.list_consumer_group_offsets(settings.group_id)
        except GroupAuthorizationFailedError:
            allowed = False
        except KafkaError as error:
            if not error.retriable:
                raise
            await asyncio.sleep(0.2)  # a new broker has no coordinator yet
            continue
        break
    if not allowed:
        return [Verdict("problem", subject, f"not allowed; {grant('Read', subject)}")]
    begun = [each for each in partitions if each in offsets and offsets[each].offset >= 0]
    held = await extents(settings, begun) if begun else {}
    if lost := sum(max(held[each].start - offsets[each].offset, 0) for each in begun):
        text = f"{lost} records expired unread; raise the topics' retention, and start the service"
        return [Verdict("problem", subject, text)]
    return [Verdict("ok", subject, "may be joined, and no unread record has expired")]


async def _may_join(admin: AIOKafkaAdminClient, group_id: str) -> bool:
    """A heartbeat of no member changes nothing, and needs the same right as joining."""
    coordinator = await admin.find_coordinator(group_id)
    reply = await admin._send_request(HeartbeatRequest(group_id, -1, "check"), coordinator)
    return for_code(reply.error_code) is not GroupAuthorizationFailedError
