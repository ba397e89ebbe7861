"""Checks that Kafka answers, lets the service do its work, and holds records that can be read."""

import asyncio
from collections.abc import Sequence
from pathlib import Path

from aiokafka import ConsumerRecord, TopicPartition

from packwatch.config import KafkaSettings
from packwatch.service.checkup.kafka_topics import check_access
from packwatch.service.checkup.verdict import Verdict
from packwatch.stream.kafka_client import KAFKA_ERRORS, open_admin
from packwatch.stream.kafka_login import NoToken
from packwatch.stream.topics import list_partitions, newest_records
from packwatch.telemetry.errors import BadInput, Unreadable
from packwatch.telemetry.formats.decoder import Decoder, make_decoder

_TIMEOUT_S = 30.0


async def check_kafka(settings: KafkaSettings | None) -> list[Verdict]:
    if settings is None:
        return [Verdict("ok", "kafka", "not configured; frames come by HTTP")]
    verdicts, decoders = [], {}
    for topic, topic_format in settings.formats.items():
        try:
            decoders[topic] = make_decoder(topic_format, Path())
        except BadInput as error:
            verdicts.append(Verdict("problem", f"format of {topic}", str(error)))
    try:
        async with asyncio.timeout(2 * _TIMEOUT_S), open_admin(settings) as admin:
            partitions = await list_partitions(settings)
            found, readable = await check_access(admin, settings, partitions)
    except (BadInput, NoToken) as error:
        return [*verdicts, Verdict("problem", "kafka", str(error))]
    except KAFKA_ERRORS as error:
        text = (
            f"{settings.bootstrap_servers} does not answer or refused the login "
            f"({type(error).__name__}); check kafka.bootstrap_servers, "
            "security_protocol and the login"
        )
        return [*verdicts, Verdict("problem", "kafka", text)]
    verdicts.append(Verdict("ok", "kafka", f"{settings.bootstrap_servers} answers"))
    verdicts += found
    for topic in readable:
        if topic in decoders and partitions.get(topic):
            verdicts.append(await _try_records(settings, partitions[topic], decoders[topic]))
    return verdicts


async def _try_records(
    settings: KafkaSettings, partitions: list[TopicPartition], decoder: Decoder
) -> Verdict:
    subject = f"topic {partitions[0].topic}"
    try:
        async with asyncio.timeout(_TIMEOUT_S):
            records = await newest_records(settings, partitions)
    except KAFKA_ERRORS as error:
        text = f"cannot be read ({type(error).__name__}); check access and the brokers' listeners"
        return Verdict("problem", subject, text)
    if not records:
        return Verdict("ok", subject, f"{len(partitions)} partitions, no records yet")
    try:
        await decoder.prepare([record.value or b"" for record in records])
    except ConnectionError as error:
        return Verdict("problem", subject, f"{error}; check the schema registry's settings")
    reasons = _rejections(records, decoder)
    if not reasons:
        text = f"{len(partitions)} partitions; the newest {len(records)} records can be read"
        return Verdict("ok", subject, text)
    text = (
        f"{len(reasons)} of the newest {len(records)} records cannot be read ({reasons[-1]}); "
        "check the topic's format in [kafka.topics]"
    )
    return Verdict("problem" if 2 * len(reasons) > len(records) else "warning", subject, text)


def _rejections(records: Sequence[ConsumerRecord], decoder: Decoder) -> list[str]:
    reasons = []
    for record in records:
        try:
            decoder.decode(record.value or b"", record.key)
        except Unreadable as error:
            reasons.append(str(error))
    return reasons
