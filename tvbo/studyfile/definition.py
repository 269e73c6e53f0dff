"""What makes a study file's margins, in words. Its store keeps that, and its report shows it."""

import hashlib
import shlex
from dataclasses import replace

from tvbo.results.result import Result
from tvbo.storage.store import Store, StoreError
from tvbo.studyfile.loading import StudyFile

_KEY = "study file"  # in the store's table `meta`


def refuse_changes(file: StudyFile, store: Store) -> None:
    """A store holds margins, which are wrong for another deck or another formula."""
    now = _definition(file)
    before = store.get(_KEY) or now
    changes = [f"the {part}" for part in before | now if _bare(before, part) != _bare(now, part)]
    # Until a run has worked, the study is still being mended.
    if changes and any(run.outputs for run in store.runs()):
        raise StoreError(
            f"The runs in {store.path} were made before a change to {' and '.join(changes)}. "
            "Undo it, or name a new --store. If the change leaves their margins as they are, "
            "export them with `tvbo show --csv`, and bring them along with --data."
        )


def record(file: StudyFile, store: Store) -> None:
    store.put(_KEY, _definition(file))


def with_definition(result: Result, store: Store) -> Result:
    """The result, with the definition among the assumptions that its report lists."""
    lines = [[part[0].upper() + part[1:], text] for part, text in (store.get(_KEY) or {}).items()]
    setting = [*lines, *result.basis.get("setting", [])]
    return replace(result, basis=result.basis | {"setting": setting})


def _definition(file: StudyFile) -> dict[str, str]:
    """It leaves out the folder, so that a study may move with its store."""
    model, parts = file.model, {}
    if model.command is not None:
        simulator = file.document.section("simulator")
        parts["command"] = shlex.join(simulator.texts("command"))
        if copied := simulator.texts("files"):
            parts["list of files"] = ", ".join(sorted(copied))
        for name, text in model.command.templates.items():
            digest = hashlib.sha256(text.encode(errors="surrogateescape")).hexdigest()
            parts[f"template {name}"] = f"SHA-256 {digest[:16]}…"
        parts |= {f"output {name}": str(reader) for name, reader in model.readers.items()}
    parts |= {f"formula {name}": formula.text for name, formula in model.steps.items()}
    parts |= {f"margin {name}": formula.text for name, formula in model.margins.items()}
    if others := [name for name in model.returned if name not in model.margins]:
        parts["list of results"] = ", ".join([*model.margins, *others])
    return parts


def _bare(definition: dict[str, str], part: str) -> str:
    """Spaces in a formula change nothing."""
    text = definition.get(part, "")
    return "".join(text.split()) if part.startswith(("formula", "margin")) else text
