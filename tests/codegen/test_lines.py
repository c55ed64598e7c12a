import pytest

from symlmm.codegen.lines import WIDTH, wrap

TERMS = [f"1.5e-0{k % 9}*x{k}" for k in range(3000)]


@pytest.mark.parametrize(
    "line",
    [
        f"    const double s = {' - '.join(TERMS)};",
        f"    for (long i = 0; i < n; i++) call({', '.join(TERMS[:40])});",
    ],
    ids=["sum", "call"],
)
def test_long_statements_keep_their_tokens_and_fit(line):
    wrapped = wrap(line)
    assert wrapped.split() == line.split()
    assert max(map(len, wrapped.splitlines())) <= WIDTH


@pytest.mark.parametrize(
    "pattern", ["#pragma {}", "/* {} */", " * {}", 'puts("{}");', "x; /* {} */"]
)
def test_what_a_break_would_spoil_stays_whole(pattern):
    line = pattern.format("a, b + c " * 20)
    assert wrap(line) == line
