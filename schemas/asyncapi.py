"""The Kafka topics, as an AsyncAPI document whose payloads are the JSON Schema files."""

from importlib.metadata import version
from typing import Any

from packwatch.config import KafkaSettings
from packwatch.stream.dead_letters import FACTS, DeadLetter
from schemas.json_schema import file_name


def asyncapi() -> dict[str, Any]:
    topics = {
        "telemetry": ("receive", "One frame in each record.", _json("frame")),
        "alerts": ("send", "Every alert event, at least once.", _json("webhook")),
        "assessments": ("send", "A pack's report, after a refit or an alert.", _json("report")),
        "dead_letter": ("send", "Records that could not be read.", _dead_letter()),
        "workshop": ("send", "What people typed; compacted, and read back.", _typed()),
    }
    return {
        "asyncapi": "3.0.0",
        "info": {"title": "Packwatch", "version": version("packwatch")},
        "channels": {
            name: {
                "address": KafkaSettings.model_fields[f"{name}_topic"].default,
                "description": f"{content} `kafka.{name}_topic` renames the topic.",
                "messages": {"record": message},
            }
            for name, (_, content, message) in topics.items()
        },
        "operations": {
            f"{action}_{name}": {"action": action, "channel": {"$ref": f"#/channels/{name}"}}
            for name, (action, _, _) in topics.items()
        },
    }


def _json(name: str) -> dict[str, Any]:
    return {
        "contentType": "application/json",
        "payload": {"$ref": f"./{file_name(name)}"},
        "bindings": {"kafka": {"key": {"type": "string", "description": "The pack id."}}},
    }


def _typed() -> dict[str, Any]:
    key = "`record/ID/PACK_ID`, `outcome/ALERT_ID/PACK_ID` or `silence/ID`."
    return {
        "contentType": "application/json",
        "description": "As the API gives it, but a record is under `record`. Null removes it.",
        "payload": {"type": "object"},
        "bindings": {"kafka": {"key": {"type": "string", "description": key}}},
    }


def _dead_letter() -> dict[str, Any]:
    headers = {
        name: {"type": "string", "description": DeadLetter.model_fields[name].description}
        for name in FACTS
    }
    return {
        "contentType": "application/octet-stream",
        "description": "The key, value and headers of the original record, then these headers.",
        "headers": {"type": "object", "properties": headers, "required": list(headers)},
        "payload": {"type": "string", "format": "binary"},
    }
