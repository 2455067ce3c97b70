"""What the tests of the command share."""

import json
from pathlib import Path

QUICK = ["--jobs", "1e5"]
QUEUE = {"arrival_rate": 0.2, "service_rate": 1, "holding_cost": 1, "setup_cost": 5}


def write_problem(path, *queues, **more):
    Path(path).write_text(json.dumps({"queue": [QUEUE | queue for queue in queues], **more}))
    return path
