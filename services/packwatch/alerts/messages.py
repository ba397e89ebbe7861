"""Between the bytes in Redis and alert events."""

from pydantic import ValidationError

from packwatch.health.alert import AlertEvent
from packwatch.store.receiver_queue import Message


def read_event(body: bytes) -> AlertEvent | None:
    """None for bytes that this version cannot read, such as a later version's."""
    try:
        return AlertEvent.model_validate_json(body)
    except ValidationError:
        return None


def as_message(event: AlertEvent | None, body: bytes) -> Message:
    """An unreadable event is queued too, so that it ends among the failures and is not lost."""
    if event is None:
        return Message("", False, body)
    critical = event.data.severity == "critical"
    urgent = critical and event.type == "alert.firing"
    return Message(event.data.pack_id, urgent, body, event.data.id, yields=not critical)
