"""What every Kafka client of ours shares: the connection's options, and the topics."""

import contextlib
import logging
import ssl
from collections.abc import AsyncIterator
from typing import Any

from aiokafka.admin import AIOKafkaAdminClient, NewTopic
from aiokafka.errors import KafkaError, TopicAlreadyExistsError, for_code

from packwatch.kafka_settings import KafkaSettings
from packwatch.store.settings import read_secret
from packwatch.stream.kafka_login import tokens_for
from packwatch.stream.kafka_rights import NotAllowed, Right, grant, topic_access
from packwatch.telemetry.errors import BadInput
from packwatch.telemetry.limits import MAX_RECORD_BYTES

log = logging.getLogger(__name__)

KAFKA_ERRORS = (KafkaError, ConnectionError, TimeoutError)
# A dead letter is a whole record, of any size that its own topic took, plus headers.
OWN_RECORD_BYTES = 8 * MAX_RECORD_BYTES


def client_options(settings: KafkaSettings) -> dict[str, Any]:
    """Arguments for an aiokafka consumer, producer or admin client. Raises `BadInput`."""
    options: dict[str, Any] = {
        "bootstrap_servers": [server.strip() for server in settings.bootstrap_servers.split(",")],
        "client_id": "packwatch",
        "security_protocol": settings.security_protocol,
    }
    if settings.security_protocol.endswith("SSL"):
        try:
            context = ssl.create_default_context(cafile=settings.ca_file)
            if settings.cert_file:
                context.load_cert_chain(settings.cert_file, settings.key_file)
        except OSError as error:
            raise BadInput(f"kafka.ca_file, cert_file or key_file: {error}") from None
        options["ssl_context"] = context
    if settings.sasl_mechanism in ("OAUTHBEARER", "AWS_MSK_IAM"):
        options["sasl_mechanism"] = "OAUTHBEARER"
        options["sasl_oauth_token_provider"] = tokens_for(settings)
    elif settings.security_protocol.startswith("SASL"):
        options["sasl_mechanism"] = settings.sasl_mechanism
        options["sasl_plain_username"] = settings.sasl_username
        options["sasl_plain_password"] = read_secret(
            settings.sasl_password, settings.sasl_password_file
        )
    return options


@contextlib.asynccontextmanager
async def open_admin(settings: KafkaSettings) -> AsyncIterator[AIOKafkaAdminClient]:
    """Raises one of `KAFKA_ERRORS`."""
    options = client_options(settings)
    if tokens := options.get("sasl_oauth_token_provider"):
        await tokens.token()  # aiokafka would hide why there is none
    admin = AIOKafkaAdminClient(**options)
    try:
        await admin.start()
        yield admin
    finally:
        await admin.close()


async def prepare_topics(settings: KafkaSettings) -> list[str]:
    """Create the topics that are missing, and return those to read.

    Raises one of `KAFKA_ERRORS`, also when a topic that was asked for cannot be read.
    """
    needed = [topic for topic in settings.formats if topic != settings.optional_topic]
    async with open_admin(settings) as admin:
        access = await topic_access(admin, {*settings.formats, *settings.written_topics})
        missing = sorted({t for t in (*needed, *settings.written_topics) if not access[t].exists})
        refused = dict.fromkeys(missing, "")
        if missing and settings.create_topics:
            refused = await create_topics(admin, settings, missing)
            for topic, reason in refused.items():
                if topic not in needed:
                    log.warning("could not create topic %s: %s", topic, reason)
    for topic in needed:
        if not access[topic].allows(Right.Read):
            raise NotAllowed(grant("Read", f"topic {topic}"))
        if topic in refused:
            raise NotAllowed(f"topic {topic} is missing; create it")
    return [topic for topic in settings.formats if topic in needed or access[topic].readable]


async def create_topics(
    admin: AIOKafkaAdminClient, settings: KafkaSettings, names: list[str], dry_run: bool = False
) -> dict[str, str]:
    """Returns the broker's reason for each topic that it would not create."""
    roomy = {"max.message.bytes": str(OWN_RECORD_BYTES)}
    configs = dict.fromkeys(settings.written_topics, roomy)
    configs[settings.workshop_topic] = {"cleanup.policy": "compact"}
    topics = []
    for name in names:
        topic = NewTopic(name, 1, 1, topic_configs=configs.get(name, {}))
        # -1 asks for the broker's defaults, which aiokafka's constructor does not let through.
        topic.num_partitions = topic.replication_factor = -1
        topics.append(topic)
    return {
        name: for_code(code).__name__
        for name, code, *_ in (await admin.create_topics(topics, None, dry_run)).topic_errors
        if code and for_code(code) is not TopicAlreadyExistsError
    }
