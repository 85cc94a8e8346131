"""`msdec serve`."""

import json
import os
import re
from pathlib import Path
from typing import Annotated

from typer import Option

from msdec.cli import options as opt
from msdec.errors import SettingsError
from msdec.extras import require
from msdec.service.config import Config

TokenFile = Annotated[Path | None, Option(help="A file that holds the bearer token.  [default: $MSDEC_TOKEN]")]


def read_token(file: Path | None) -> str | None:
    """The token is never an argument, which other users could see, and never part of a message."""
    if file:
        remedy = f"write a secret into it, as with `openssl rand -hex 32 > {file}`, or leave out --token-file"
        try:
            data = file.read_bytes()
        except OSError as error:
            raise SettingsError(f"the token file {file} cannot be read ({error.strerror}); {remedy}") from None
        token = data.decode(json.detect_encoding(data), errors="replace").strip()
        if not token:
            raise SettingsError(f"the token file {file} is empty; {remedy}")
    elif not (token := os.environ.get("MSDEC_TOKEN", "").strip()):
        return None
    if not re.fullmatch(r"[!-~]+", token):
        raise SettingsError(f"the token in {file or 'MSDEC_TOKEN'} must be one word of printable ASCII")
    return token


def serve(
    host: Annotated[str, Option(help="Any address except loopback needs a token, or --no-token.")] = Config.host,
    port: Annotated[int, Option(min=0, max=65535, help="0 picks a free port.")] = Config.port,
    token_file: TokenFile = None,
    no_token: Annotated[bool, Option("--no-token", help="Let anyone who can reach the address use it.")] = False,
    allow_host: Annotated[list[str] | None, Option(help="Another host name that clients may use; repeatable.")] = None,
    store: Annotated[Path | None, Option(help="Save sensors' frames in this folder.")] = None,
    repack: Annotated[bool, Option("--repack", help="Repack stored frames as ans, in the background.")] = False,
    stop: Annotated[
        str, Option(metavar="RULE", help="When to stop a sensor: never, after:K, unchanged, or module:function.")
    ] = Config.stop,
    sensitivity: Annotated[
        str | None,
        Option(
            metavar="SIZE:CONTRAST",
            help="The least change that unchanged must see, in pixels and grey values.  [default: 8:20]",
        ),
    ] = None,
    whole_every: Annotated[
        float | None,
        Option(
            min=0, metavar="SECONDS", help="Keep a complete frame at least this often.  [default: 600 with unchanged]"
        ),
    ] = None,
    device: opt.Devices = None,
    weights: opt.Weights = None,
    params: opt.Params = None,
    sequence_weights: opt.SequenceWeights = None,
    threads: opt.Threads = None,
    memory: Annotated[
        int | None,
        Option(min=1, metavar="MIB", help="Working memory for each device.  [default: 384 a thread; 2048 on a GPU]"),
    ] = None,
    sensor_memory: Annotated[
        int, Option(min=1, metavar="MIB", help="Memory for all sensors' frames and state.")
    ] = Config.sensor_memory >> 20,
    max_pixels: Annotated[int, Option(min=1, help="Refuse a larger picture.")] = Config.max_pixels,
    max_body: Annotated[int, Option(min=1, help="Refuse a request or frame of more bytes.")] = Config.max_body,
    queue_pixels: Annotated[
        int, Option(min=1, help="Answer 503 while this many pixels are waiting.")
    ] = Config.queue_pixels,
    max_sensors: Annotated[int, Option(min=1, help="Sensors that may be connected at once.")] = Config.max_sensors,
    timeout: Annotated[
        float, Option(min=0.1, help="Seconds that a connection may idle, or take to send a body or segment.")
    ] = Config.timeout,
) -> None:
    """Run the decoding service: HTTP, live sensors, and a page to see it.

    Examples:
        msdec serve
        msdec serve --host 0.0.0.0 --token-file token --store frames/
    """
    require("serve", "fastapi", "uvicorn", "httptools", "websockets", "prometheus_client", "python_multipart")
    config = Config(
        host=host,
        port=port,
        token=read_token(token_file),
        allowed_hosts=tuple(allow_host or ()),
        store=store,
        repack=repack,
        stop=stop,
        sensitivity=sensitivity,
        whole_every=whole_every,
        device=device,
        weights=weights,
        params=params,
        sequence_weights=sequence_weights,
        threads=threads,
        memory=memory and memory << 20,
        sensor_memory=sensor_memory << 20,
        max_pixels=max_pixels,
        max_body=max_body,
        queue_pixels=queue_pixels,
        max_sensors=max_sensors,
        timeout=timeout,
    )
    if repack and not store:
        raise SettingsError("--repack needs --store")
    if not (config.token or config.on_loopback or no_token):
        raise SettingsError(f"{host} is open to other machines; set MSDEC_TOKEN or --token-file, or add --no-token")
    from msdec.service.server import run

    run(config, opt.tell)
