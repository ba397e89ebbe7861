"""What the brokers let this client do with a topic, found out without doing it."""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

from aiokafka.admin import AIOKafkaAdminClient
from aiokafka.errors import KafkaError, TopicAuthorizationFailedError, for_code
from aiokafka.protocol.api import Request, RequestStruct, Response
from aiokafka.protocol.types import Array, Boolean, Int16, Int32, Schema, String


class Right(IntEnum):
    """Kafka's codes for the operations of an ACL."""

    Read = 3
    Write = 4


class NotAllowed(KafkaError):  # type: ignore[misc]
    """Its text gives the cure."""

    def __str__(self) -> str:
        return str(self.args[0])


@dataclass(frozen=True, slots=True)
class Access:
    exists: bool
    operations: int  # a bit for each right; negative when the broker does not say

    def allows(self, right: Right) -> bool:
        return self.operations < 0 or bool(self.operations >> right & 1)

    @property
    def readable(self) -> bool:
        return self.exists and self.allows(Right.Read)


def grant(right: str, resource: str) -> str:
    return f"grant this client {right} on {resource}"


async def topic_access(admin: AIOKafkaAdminClient, topics: Iterable[str]) -> dict[str, Access]:
    """Creates no topic. One that the client may not even see allows nothing."""
    topics = list(topics)
    try:
        reply = await admin._send_request(_Ask(topics))
    except NotImplementedError:  # before Kafka 2.3, and some services that speak its protocol
        listed = set(await admin.list_topics())
        return {topic: Access(topic in listed, -1) for topic in topics}
    return {
        topic: Access(False, 0)
        if for_code(code) is TopicAuthorizationFailedError
        else Access(code == 0, operations if code == 0 else -1)
        for code, topic, _, _, operations in reply.topics
    }


# Version 8 of the Metadata request is the first to tell the rights, and aiokafka stops at 5.
_TEXT, _NODES = String("utf-8"), Array(Int32)


class _Reply(Response):  # type: ignore[misc]
    API_KEY, API_VERSION = 3, 8
    SCHEMA = Schema(
        ("throttle_time_ms", Int32),
        ("brokers", Array(("id", Int32), ("host", _TEXT), ("port", Int32), ("rack", _TEXT))),
        ("cluster_id", _TEXT),
        ("controller_id", Int32),
        (
            "topics",
            Array(
                ("error_code", Int16),
                ("topic", _TEXT),
                ("is_internal", Boolean),
                (
                    "partitions",
                    Array(
                        ("error_code", Int16),
                        *((name, Int32) for name in ("partition", "leader", "leader_epoch")),
                        *((name, _NODES) for name in ("replicas", "isr", "offline_replicas")),
                    ),
                ),
                ("authorized_operations", Int32),
            ),
        ),
        ("cluster_authorized_operations", Int32),
    )


class _Question(RequestStruct):  # type: ignore[misc]
    API_KEY, API_VERSION, RESPONSE_TYPE = 3, 8, _Reply
    SCHEMA = Schema(
        ("topics", Array(_TEXT)),
        ("allow_auto_topic_creation", Boolean),
        ("include_cluster_authorized_operations", Boolean),
        ("include_topic_authorized_operations", Boolean),
    )


class _Ask(Request[_Question]):  # type: ignore[misc]
    API_KEY = 3

    def __init__(self, topics: list[str]) -> None:
        self._topics = topics

    def build(self, request_struct_class: Any) -> Any:
        return request_struct_class(self._topics, False, False, True)
