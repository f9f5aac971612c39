"""The example and the code in the documents run, with nothing on standard error."""

from __future__ import annotations

import re

import pytest
from cluster import CHECKOUT, Cluster


def test_the_shop(node: Cluster) -> None:
    printed = node.python(str(CHECKOUT / "python/examples/shop.py"))
    assert printed == (CHECKOUT / "client/examples/shop.txt").read_text()


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/building-blocks.md", "python/README.md"])
def test_the_code_in_a_document(node: Cluster, page: str) -> None:
    blocks = re.findall(r"^```python\n(.*?)^```", (CHECKOUT / page).read_text(), re.MULTILINE | re.DOTALL)
    assert blocks
    node.python("-c", "\n".join(blocks))
