"""How a model is called, and how one problem is told from another."""

import json
import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.problem.outputs import evaluate

INPUTS = {"a": stats.norm(), "b": 2}


@pytest.mark.parametrize(
    ("model", "arguments"),
    [
        (lambda b, a: 0, ["a", "b"]),
        (lambda a, b, t, scale=1: 0, ["a", "b", "t"]),
        (lambda a, *, b=0, d: 0, ["a", "b", "d"]),
        (partial(lambda scale, a, b: 0, 1), ["a", "b"]),
        (lambda **everything: 0, ["a", "b", "d", "t"]),
        (None, ["a", "b", "d", "t"]),
    ],
)
def test_a_model_gets_what_its_signature_names(model, arguments):
    assert tvbo.Problem(model, INPUTS, time=(0, 1), design={"d": (0, 1)}).arguments == arguments


@pytest.mark.parametrize(("vectorized", "kind"), [(False, float), (True, np.ndarray)])
def test_a_model_gets_floats_or_arrays(vectorized, kind):
    def model(a, b):
        assert type(a) is type(b) is kind
        return {"sum": a + b, "product": torch.as_tensor(a * b)}

    problem = tvbo.Problem(model, INPUTS, vectorized=vectorized)
    outputs = evaluate(problem, np.array([[1.0, 2.0], [3.0, 2.0]]))
    assert {name: y.tolist() for name, y in outputs.items()} == {"sum": [3, 5], "product": [2, 6]}


def test_an_input_that_only_a_rate_names_is_no_argument():
    problem = tvbo.SpectralProblem(
        lambda a, hs: {"m0": hs},
        INPUTS,
        states=pd.DataFrame({"hs": [1, 2], "tp": [6, 8]}),
        duration=1,
        constraints={"wear": tvbo.Integral(rate=lambda m0, b, tp: m0 * b / tp, limit=1)},
    )
    assert problem.arguments == ["a", "hs"]
    assert problem.modelled_outputs(["m0", "unused"]) == ["m0"]


@pytest.mark.parametrize(
    "change",
    [
        {"inputs": {"a": stats.norm(0, 2), "b": stats.norm()}},
        {"correlation": {("a", "b"): 0.5}},
        {"time": (0, 2)},
        {"design": {"d": (0, 1)}},
        {"system": "parallel"},
    ],
)
def test_descriptions_tell_problems_apart(change):
    given = {"inputs": {"a": stats.norm(), "b": stats.norm()}, "time": (0, 1)}
    problem, other = tvbo.Problem(None, **given), tvbo.Problem(None, **(given | change))
    description = json.dumps(problem.description())
    assert json.dumps(pickle.loads(pickle.dumps(problem)).description()) == description
    assert json.dumps(other.description()) != description
