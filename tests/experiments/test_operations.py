"""The count of tensor operations."""

from contextlib import nullcontext

import pytest
import torch

from experiments.measures.operations import Operations


@pytest.mark.parametrize("mode", [nullcontext, torch.no_grad, torch.inference_mode])
def test_an_operation_made_of_others_counts_as_its_parts(mode):
    matrix, bias = torch.ones(3, 4), torch.ones(3)
    with mode(), Operations() as counted:
        torch.nn.functional.linear(matrix, matrix, bias).sum()  # a transpose, addmm and a sum
    assert counted.sizes == [12, 12, 9]
