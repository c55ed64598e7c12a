"""A file of C, cut into parts."""

import re

import pytest
from support import ROOT

from symlmm.codegen.parts import split

SOURCE = """
static int helper(int x)
{
    return x + 1;
}

static int unused(int x)
{
    return helper(x);
}

PART(far)
static int apart(int x,
    int (*rows)[2])
{
    return helper(x) + rows[0][0];
}

RARE static int seldom(void)
{
    return 0;
}

int exported(int x)
{
    return x ? apart(x, 0) : seldom();
}
"""


def defined(source):
    return re.findall(r"int (\w+)\([^;{}]*\)\n\{", source)


def test_each_part_defines_its_own_functions_and_copies_only_the_helpers_that_it_calls():
    parts = {part.name: part for part in split(SOURCE)}
    assert {name: defined(part.source) for name, part in parts.items()} == {
        "main": ["exported"],
        "far": ["helper", "apart"],
        "rare": ["seldom"],
    }
    assert "rare" in parts
    assert "int (*rows)[2]);" in parts["main"].source and "apart" not in parts["rare"].source


@pytest.mark.parametrize("name", ["burgers", "riccati"])
def test_no_marker_in_a_real_kernel_is_overlooked(name):
    source = (ROOT / "generated" / name / f"{name}.c").read_text()
    marked = set(re.findall(r"^PART\((\w+)\)", source, re.MULTILINE))
    parts = split(source)
    assert marked and {part.name for part in parts} - {"main", "rare"} == marked
    assert not any(
        re.search(r"^(PART\(\w+\)|RARE)\s+static", p.source, re.MULTILINE) for p in parts
    )
