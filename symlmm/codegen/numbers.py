"""Takes the numbers out of a model's C, so that editing one needs no compiler.

A processor loads a constant from memory in any case, so an array of them is as fast.
"""

import re
from dataclasses import replace

from symlmm.codegen.printer import CALLS
from symlmm.codegen.render import Code

DECLARATION = '__attribute__((visibility("hidden"))) double symlmm_numbers'

# As templates/parts.h.j2 marks them. A function ends with a brace that begins its line.
_FUNCTION = re.compile(
    r"^(?P<head>(?:static [\w ]*)??(?P<cell>CELL_)?FORMULA [^;{}]*\)\n\{\n)(?P<body>(?:.*\n)*?)\}$",
    re.MULTILINE,
)
_ARRAY = re.compile(r"^FORMULA static const double (\w+)\[\] =\s*\{([^}]*)\};", re.MULTILINE)
_NUMBER = r"\d+\.\d+(?:e[-+]\d+)?|\d+e[-+]\d+"
_SIMPLE = 0.5, 1, 2
_ARITHMETIC = r"[-+*/, \d.e]"
_CALL = rf"(?:{'|'.join(sorted({'sqrt', *CALLS.values()} - {''}))})\("
_CONSTANT_CALL = rf"{_CALL}(?:{_ARITHMETIC}|{_CALL}{_ARITHMETIC}*\))*\)"  # the compiler's to fold
_LITERAL = re.compile(rf"(?<![\w.])(?:{_CONSTANT_CALL}|({_NUMBER})(?:/(\d+\.0)\b)?)")


def lifted(code: Code) -> tuple[Code, list[float]]:
    """The same for all models that differ only in the numbers, which it reads from an array."""
    numbers: list[float] = []

    def from_function(function: re.Match[str]) -> str:
        places: dict[float, int] = {}

        def from_literal(found: re.Match[str]) -> str:
            value = float(found[1] or 0) / float(found[2] or 1)
            if not value or (function["cell"] and value in _SIMPLE):  # a 0 saves work
                return found[0]
            if not (function["cell"] and value in places):
                places[value] = len(numbers)
                numbers.append(value)
            return f"symlmm_numbers[{places[value]}]"

        # Where a line was broken depends on the lengths of its numbers.
        body = re.sub(r"\s*([;{])\s*", r"\1\n ", " ".join(function["body"].split()))
        return f"{function['head']} {_LITERAL.sub(from_literal, body)}\n}}"

    def from_array(found: re.Match[str]) -> str:
        first = len(numbers)
        numbers.extend(map(float, found[2].split(",")))
        return f"static const double *const {found[1]} = symlmm_numbers + {first};"

    source = _FUNCTION.sub(from_function, _ARRAY.sub(from_array, code.source))
    return replace(
        code, source=f"extern const {DECLARATION}[];\n" * bool(numbers) + source
    ), numbers


def storage(count: int) -> str:
    """C that holds them, and gives the array to the first who asks, to be filled."""
    return (
        f"{DECLARATION}[{max(2 ** count.bit_length(), 4096)}];\n"
        "static int is_taken;\n"
        "double *symlmm_take_numbers(void) { return is_taken++ ? 0 : symlmm_numbers; }\n"
    )
