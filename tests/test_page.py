"""`result.report`, as headless Chromium shows it."""

import base64
import html
import json
import math
import os
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.results.deferred import Deferred
from tvbo.results.plots import Limits
from tvbo.results.report.verdict import cautions, surrogate_checks, targets_of
from tvbo.storage.inspection import stored_result
from tvbo.storage.store import Store
from tvbo.study.basis import basis_of

OLD_STORES = Path(__file__).parent / "study" / "stores" / "0.1.0"
MARKUP = "</td><script>alert(1)</script><img src=x>{{ 7*7 }}&amp;"
NAME = r"$\a$<i>强"
PLAIN = tvbo.Result(pf=1e-3, interval=(9e-4, 1.1e-3), converged=True, reason="it is tight")
# Reads each page at the width of A4 between its margins.
READER = """<body>{frames}<pre></pre><script>
onload = () => document.querySelector("pre").textContent = JSON.stringify(Object.fromEntries(
  [...document.querySelectorAll("iframe")].map(frame => {{
    const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
    return [frame.name, {{
      title: page.title, text: page.body.innerText, verdict: all(".verdict")[0].className,
      tables: Object.fromEntries(all("table").map(table => [table.id || table.className,
        [...table.rows].map(row => [...row.cells].map(cell => cell.innerText))])),
      bold: all(".runs .alarm").length,
      images: [...page.images].map(image => image.naturalWidth > 0 && image.alt),
      foreign: all("script, i, [href], [src]:not([src^='data:'])").length,
      overflows: all("html, section").some(part => part.scrollWidth > part.clientWidth),
    }}];
  }})));
</script>"""


def basis(problem, **options):
    return basis_of(tvbo.Study(problem, **options)._task)


def over_time():
    """Each text that a user chooses is one that a page or a plot could take for markup."""
    inputs = {NAME: tvbo.lognormal(4, cov=0.1), "load": stats.norm()}
    study = tvbo.Study(tvbo.Problem(None, inputs, time=range(1, 6)), seed=0, tolerance=0.3)
    while not study.done:
        (trial,) = study.ask()
        margin = trial.inputs[NAME] - trial.inputs["load"] - 0.2 * trial.inputs["t"]
        if trial.id == 2:
            study.tell(trial, error=MARKUP + "\x1b\ud800")
        else:
            study.tell(trial, {MARKUP: margin})
    return study.result()


def huge():
    """2,000 runs of 40 inputs, a field and 100,000 margins."""
    random, runs = np.random.default_rng(0), 2000
    stress = np.linspace(9, -1, 100_000)
    table = {f"long_name_of_x{i}": random.normal(size=runs) * 1e-7 for i in range(40)}
    table["field"] = np.fromiter([np.arange(500.0)] * runs, object)
    arguments = list(table)
    table["stress"] = np.fromiter([math.nan] + [stress] * (runs - 1), object)
    table["error"] = np.array(["x" * 10**6] + [""] * (runs - 1), object)
    modes = {f"stress[{i}]": 1e-8 * i for i in range(100_000)}
    errors = {
        "observed": random.random(runs),
        "predicted": random.random(runs),
        "std": [0.01] * runs,
    }
    explanation = {"design_points": [], "sensitivity": {}, "leave_one_out": {"stress": errors}}
    return replace(
        PLAIN,
        runs=table,
        pf_by_mode=modes,
        importance={"long_name_of_x39": 0.6, "field": 0.4},
        times=np.arange(250_000.0),
        pf_curve=np.linspace(1e-6, 1e-3, 250_000),
        basis={"arguments": arguments},
        explanation_source=Deferred(lambda: explanation),
    )


def sea_states(**options):
    constraints = {
        "peak": tvbo.Extreme(m0="m0", m2="m2", limit=lambda k: 2 * k),
        "wear": tvbo.Integral(rate=lambda m0: m0, limit=tvbo.lognormal(9, std=2)),
    }
    states = {"hs": np.arange(30), "p": np.arange(30)}
    problem = tvbo.SpectralProblem(
        None,
        {"a": stats.norm()},
        constraints=constraints,
        duration=3600,
        states=states,
        weights="p",
        design={"k": (1, 3)},
    )
    return basis(problem, **options)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    results = {
        "life": over_time(),
        "huge": huge(),
        "empty": tvbo.Result(pf=math.nan, interval=(0, 1)),
    }
    for name in ("design-finished", "spectral-finished", "probability-interrupted"):
        results[name] = stored_result(Store(shutil.copy(OLD_STORES / f"{name}.db", folder)))
    sea = sea_states(cost=lambda k: k, max_pf={"peak": 1e-4})
    by_mode = {"peak": 1e-3, "wear": 1e-40}
    results["sea"] = replace(PLAIN, basis=sea, design={"k": 2.0}, pf_by_mode=by_mode)
    for name, result in results.items():
        options = {"title": "</title>" + MARKUP, "max_pf": 0.5} if name == "life" else {}
        result.report(folder / f"{name}.html", **options)
    return folder, results


@pytest.fixture(scope="module")
def pages(written):
    if not (chromium := shutil.which("chromium")):
        pytest.skip("chromium is not installed")
    folder, results = written
    frames = "".join(f'<iframe name="{n}" src="{n}.html" width="673"></iframe>' for n in results)
    (reader := folder / "reader.htm").write_text(READER.format(frames=frames))
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync hide-scrollbars allow-file-access-from-files"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [chromium, *(f"--{flag}" for flag in flags.split()), "--dump-dom"]
    command += [f"--user-data-dir={folder / 'profile'}", reader.as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()
    return json.loads(html.unescape(re.search("<pre>(.*)</pre>", dom)[1]))


def as_number(text):
    return float(text.replace("−", "-"))


def test_every_page_stands_alone_and_fits_the_paper(pages):
    for name, page in pages.items():
        assert (name, page["foreign"], page["overflows"]) == (name, 0, False)
        assert all(page["images"])
        assert not re.search(r"\b(nan|None(?! has))\b", page["text"]), name


def test_a_probability_over_time(pages, written):
    page, result = pages["life"], written[1]["life"]
    shown = re.search(r"Failure probability\n(\S+)\n", page["text"])[1]
    assert as_number(shown) == pytest.approx(result.pf, rel=0.005)
    assert f"Converged: {result.reason}" in page["text"]
    assert f"1 of the {result.calls} runs ended with an error" in page["text"]
    assert page["verdict"] == "verdict mixed"
    assert len(page["images"]) == 5
    tables = page["tables"]
    assert tables["targets"][1][::3] == ["Failure probability", "met"]
    assert tables["inputs"][2] == ["load", "normal", "0", "1", "−1.6449", "1.6449"]
    point = {name: as_number(value) for name, value, *_ in tables["design-point"][1:]}
    assert point == pytest.approx(result.design_point, rel=1e-4)
    assert tables["checks"][1][:2] == [MARKUP, str(result.calls - 1)]
    header, *rows = tables["runs"]
    assert header == ["Run", *result.runs][:-1]
    assert [as_number(row[2]) for row in rows] == pytest.approx(result.runs["load"], rel=1e-4)
    assert page["bold"] == np.sum(result.runs[MARKUP] <= 0) > 0


def test_users_text_stays_text(pages, written):
    page = pages["life"]
    assert page["title"] == "</title>" + MARKUP
    assert page["tables"]["inputs"][1][0] == NAME
    assert page["tables"]["runs"][2][-1] == MARKUP + r"\x1b\ud800"
    source = (written[0] / "life.html").read_text("utf-8")
    images = map(base64.b64decode, re.findall('base64,([^"]*)', source))
    assert any(NAME in ElementTree.fromstring(image).itertext() for image in images)


def test_sea_states_and_a_missed_target(pages):
    page = pages["sea"]
    assert page["tables"]["targets"][1] == ["Probability of peak", "1.00e−04", "1.00e−03", "missed"]
    assert page["tables"]["modes"][2] == ["wear", "< 1e−12", "–"]
    assert page["tables"]["design"][1] == ["k", "2", "from 1 to 3"]
    assert page["tables"]["states"][-1] == ["29", "0.066667"]
    for text in ("20 likeliest of 30", "rises above 4", "(lognormal, mean 9, std 2)", "theorems"):
        assert text in page["text"]


def test_stores_of_an_older_version_and_unfinished_studies(pages, written):
    for name in ("design-finished", "spectral-finished", "probability-interrupted"):
        page, runs = pages[name], Store(written[0] / f"{name}.db").runs()
        assert page["title"] == name
        assert "laws of the inputs were not recorded" in page["text"]
        assert len(page["tables"]["runs"]) - 1 == sum(not run.is_pending for run in runs)
        assert ("Not converged: the study is paused" in page["text"]) == ("interrupted" in name)
    assert "Cost landscape" in pages["design-finished"]["images"]
    assert pages["empty"]["verdict"] == pages["probability-interrupted"]["verdict"] == "verdict bad"
    assert "There is no estimate yet" in pages["empty"]["text"]


def test_a_huge_result_gives_a_small_page(pages, written):
    assert (written[0] / "huge.html").stat().st_size < 400_000
    page = pages["huge"]
    assert [row[0] for row in page["tables"]["modes"][1:3]] == ["stress[99999]", "stress[99998]"]
    header, failed, *_, last = page["tables"]["runs"]
    row = dict(zip(header, last, strict=True))
    assert (len(header), failed[0], row["Run"], row["field"]) == (11, "1", "2000", "0 to 499")
    assert (row["least of stress"], row["stress[99998]"]) == ("−1", "−0.9999")
    assert "long_name_of_x39" in row
    assert "surrogate of stress is too sure of itself" in page["text"]


@pytest.mark.parametrize(
    ("law", "words", "mean", "std"),
    [
        (tvbo.gumbel(45, cov=0.2), "Gumbel", 45, 9),
        (tvbo.weibull(2, std=1), "Weibull", 2, 1),
        (stats.lognorm(1, 5), "lognorm(1, 5)", 5 + math.e**0.5, (math.e**2 - math.e) ** 0.5),
        (stats.poisson(3), "Poisson", 3, 3**0.5),
        (stats.t(2), "t(2)", 0, None),
        (stats.cauchy(scale=2), "cauchy(scale=2)", None, None),
        (torch.distributions.Normal(1.0, 2.0), "Normal(loc: 1.0, scale: 2.0)", 1, 2),
        (tvbo.Choice({"clay": 0.7, "peat": 0.3}), "one of clay (0.7), peat (0.3)", None, None),
        (lambda a, d: tvbo.normal(a + d, std=1), "normal; given d = 2, a at its median", 2, 1),
        (tvbo.Accumulated(0.1), "fixed; a rate, which accumulates over time", 0.1, None),
        (
            tvbo.PulseProcess(lambda t: stats.uniform(t, 6), 2),
            "uniform from 1 to 7; drawn afresh for each period of 2; changes with time, and is "
            "shown at t = 1",
            4,
            3**0.5,
        ),
        (
            tvbo.RandomField(stats.norm(), [0, 1, 2], 4),
            "normal; a field at 3 points, with correlation length 4",
            0,
            1,
        ),
    ],
)
def test_laws_in_words_and_their_moments(law, words, mean, std):
    problem = tvbo.Problem(None, {"a": stats.norm(), "x": law}, time=[1, 2], design={"d": (1, 3)})
    row = basis(problem, at={"d": 2})["inputs"]["x"]
    assert row["law"] == words
    for name, value in {"mean": mean, "std": std}.items():
        assert name not in row if value is None else row[name] == pytest.approx(value, rel=2e-5)


def test_the_basis_has_what_was_given_and_asked():
    inputs = {"a": stats.norm(), "b": stats.norm()}
    problem = tvbo.Problem(
        None,
        inputs,
        correlation={("a", "b"): 0.5},
        time=(0, 9),
        design={"d": tvbo.Catalogue([1, 2])},
    )
    given = [tvbo.Survived(until=2), tvbo.Measured("a", 0.3, std=0.1)]
    found = basis(
        problem, given=given, cost=lambda d: d, failure_cost=50, discount_rate=0.03, max_hazard=1e-3
    )
    assert [text for _, text in found["setting"]] == [
        "continuous, from 0 to 9",
        "when any margin is at or below zero",
        "a and b: 0.5",
        "survival until t = 2",
        "a, measured as 0.3, with a normal error of 0.1",
        "50",
        "3 % for each period of 1",
    ]
    assert (found["limits"], found["ranges"]) == (
        {"max_hazard": 1e-3, "period": 1},
        {"d": "one of 1, 2"},
    )


def test_a_store_has_the_inputs_before_and_after_its_answer(tmp_path):
    problem, store = tvbo.Problem(lambda a: 3 - a, {"a": stats.norm()}), tmp_path / "s.db"
    study = tvbo.Study(problem, store=store, seed=0)
    (trial,) = study.ask()
    assert stored_result(Store(store)).basis["inputs"]["a"]["law"] == "normal"
    study.tell(trial, problem.model(**trial.inputs))
    result = tvbo.failure_probability(problem, store=store)
    assert stored_result(Store(store)).to_dict() == result.to_dict()


def test_verdicts():
    def verdict(result, **limits):
        (target,) = targets_of(result, Limits(**limits))
        return target.is_missed, target.is_within_interval

    assert [verdict(PLAIN, max_pf=p) for p in (8e-4, 9.5e-4, 1.05e-3, 2e-3)] == [
        (True, False),
        (False, True),
        (False, True),
        (False, False),
    ]
    for outside, is_doubtful in ((2, False), (8, True)):
        runs = {
            "observed": [0] * 20,
            "predicted": [3] * outside + [1] * (20 - outside),
            "std": [1] * 20,
        }
        assert surrogate_checks({"g": runs})[0].is_doubtful == is_doubtful
    assert cautions(PLAIN, [], []) == []
    changed, never = cautions(replace(PLAIN, pf=0.0, model_changes=["its code"]), [], [])
    assert "change to its code" in changed
    assert "upper end" in never


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("study.db", {}, "must end in .html"),
        ("no/page.html", {}, "no folder"),
        ("page.html", {"max_pf": 3.8}, "max_pf is a probability"),
        ("page.html", {"max_hazard": 1e-4}, "no curve over time"),
    ],
)
def test_a_bad_request_writes_nothing(tmp_path, name, options, cause):
    with pytest.raises(ValueError, match=cause):
        PLAIN.report(tmp_path / name, **options)
    assert not list(tmp_path.iterdir())
