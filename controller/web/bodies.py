"""Request bodies: read only after the token is checked, within a bound, like users' files."""

from typing import Any

from fastapi import HTTPException, Request
from pydantic import BaseModel
from starlette.requests import ClientDisconnect

from controller.inputs.text import decode, parse_json

MAX_BODY_BYTES = 2_000_000


async def read_json(http: Request) -> Any:
    body = bytearray()
    try:
        async for chunk in http.stream():
            body += chunk
            if len(body) > MAX_BODY_BYTES:
                raise HTTPException(413, f"the body is over the limit of {MAX_BODY_BYTES:,} bytes")
    except ClientDisconnect:
        raise HTTPException(400, "the body broke off") from None
    return parse_json(decode(bytes(body), "request"), "request")


def described(model: type[BaseModel]) -> dict[str, Any]:
    """For OpenAPI, which cannot see what `read_json` expects."""
    schema = model.model_json_schema()
    for name, part in schema.pop("$defs", {}).items():
        schema["properties"][name.lower()] = part
    if "program" in schema["properties"]:
        del schema["properties"]["program"]
        schema["properties"]["program_base64"] = {"type": "string", "contentEncoding": "base64"}
        schema["properties"]["duration"] = {"type": "string", "examples": ["90 min"]}
        schema["properties"]["max_silence"] = {"type": "string", "examples": ["5 min"]}
        schema["required"] = ["points"]
    return {"requestBody": {"required": True, "content": {"application/json": {"schema": schema}}}}
