"""A finished study's answer in its store, so that the same call again costs nothing."""

from dataclasses import dataclass, replace
from typing import Any

from tvbo.results.result import Result, result_from_dict
from tvbo.storage.database import faults_of
from tvbo.storage.encoding import difference
from tvbo.storage.store import Store


@dataclass(frozen=True)
class Answer:
    result: Result
    runs: int  # how many had finished
    out_of_budget: bool


def remember(store: Store, question: dict[str, Any], answer: Answer) -> None:
    result = replace(answer.result, runs={}, history=[]).to_dict()  # those have their own tables
    store.put("answer", vars(answer) | {"result": result, "question": question})


def recall(store: Store, question: dict[str, Any] | None = None) -> Answer | None:
    """The last answer; given a `question`, only if it was to that one."""
    stored = store.get("answer")
    if stored is None:
        return None
    with faults_of(store.path):
        if question is not None and difference(stored["question"], question) is not None:
            return None
        return Answer(result_from_dict(stored["result"]), stored["runs"], stored["out_of_budget"])
