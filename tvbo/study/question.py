"""What a study is asked, as plain data that its store keeps beside the answer."""

import re
from typing import Any

from tvbo.learning.task import Task
from tvbo.study.options import Options


def question_of(task: Task, options: Options) -> dict[str, Any]:
    """All that an answer depends on, but for the problem, the runs and the seed."""
    return {
        "design": task.design,
        "goal": task.goal and task.goal.description(),
        # A function's address differs from one process to the next.
        "method": re.sub(r" at 0x[0-9a-fA-F]+", "", repr(options.method)),
        "tolerance": task.tolerance,
        "on_error": options.on_error,
        "own_surrogate": task.surrogate is not None,
    }
