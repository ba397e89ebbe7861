"""Write the files of this folder, and the manual's tables: `python -m schemas.generate`."""

import json
from pathlib import Path

from packwatch.web import ingest
from packwatch.web.app import openapi_schema
from schemas.asyncapi import asyncapi
from schemas.json_schema import MODELS, file_name, json_schema
from schemas.tables import pages

FOLDER = Path(__file__).parent


def documents() -> dict[str, str]:
    """The text of each file, by its name."""
    contents = {file_name(name): json_schema(name) for name in MODELS}
    contents |= {"openapi.json": openapi_schema([ingest.router]), "asyncapi.json": asyncapi()}
    return {
        name: json.dumps(content, indent=2, ensure_ascii=False) + "\n"
        for name, content in contents.items()
    }


if __name__ == "__main__":
    for name, text in documents().items():
        (FOLDER / name).write_text(text, encoding="utf-8")
    for page, text in pages().items():
        page.write_text(text, encoding="utf-8")
