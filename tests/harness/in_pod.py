"""podgravity's command, with the service account's files in HOME: a local process has no mounts of its own."""

import os
from pathlib import Path

from kubernetes.config import incluster_config

from podgravity.cli import app

# Outside the guard, since the planner's process imports this module anew.
incluster_config.SERVICE_TOKEN_FILENAME = str(Path.home() / "token")
incluster_config.SERVICE_CERT_FILENAME = str(Path.home() / "ca.crt")

if __name__ == "__main__":
    if os.environ.get("IMAGE_TAG") == "no-handlers":
        from podgravity.operator.handlers import registry

        registry._watching._handlers.clear()
        registry._webhooks._handlers.clear()
    app.main()
