"""The example and the code in the documents run, with nothing on standard error."""

from __future__ import annotations

import re
import subprocess
import sys

import pytest
from cluster import CHECKOUT, PATIENCE, Cluster, clean_environment


def run(node: Cluster, *arguments: str) -> str:
    environment = {**clean_environment(), "NEAP_ENDPOINTS": node.endpoints[0]}
    ran = subprocess.run(
        [sys.executable, *arguments], env=environment, capture_output=True, text=True, timeout=PATIENCE
    )
    assert (ran.returncode, ran.stderr) == (0, "")
    return ran.stdout


def test_the_example(node: Cluster) -> None:
    printed = run(node, str(CHECKOUT / "python/examples/bank.py"))
    assert printed == "3 of 8 transfers went through\nexample/current = 10\nexample/savings = 90\n"


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "python/README.md"])
def test_the_code_in_a_document(node: Cluster, page: str) -> None:
    blocks = re.findall(r"^```python\n(.*?)^```", (CHECKOUT / page).read_text(), re.MULTILINE | re.DOTALL)
    assert blocks
    run(node, "-c", "\n".join(blocks))
