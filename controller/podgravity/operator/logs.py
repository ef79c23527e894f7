"""One JSON object for each line of the log."""

import json
import logging

from podgravity.cluster.objects import fields

_STANDARD = {*vars(logging.makeLogRecord({})), "message", "asctime"}
_STANDARD |= {"settings", "k8s_skip", "k8s_ref"}  # Kopf's
# These repeat every failed request, or add a traceback to an error that we report ourselves.
_MUTED = ("kopf._cogs.clients.watching", "kopf._core.reactor.running")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {"time": fields.stamp(record.created, "milliseconds"), "level": record.levelname.lower()}
        line |= {"logger": record.name, "message": record.getMessage()}
        line |= {key: value for key, value in vars(record).items() if key not in _STANDARD and value is not None}
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line, default=str)


class _NoRequests(logging.Filter):
    """aiohttp's exceptions carry the request's headers."""

    def filter(self, record: logging.LogRecord) -> bool:
        message, cut, _ = record.getMessage().partition("RequestInfo(")
        if cut:
            record.msg, record.args = f"{message}...)", ()
        return True


def configure() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json())
    handler.addFilter(_NoRequests())
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.getLogger("podgravity").setLevel(logging.INFO)
    for name in _MUTED:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    logging.captureWarnings(True)
