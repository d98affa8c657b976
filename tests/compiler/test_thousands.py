"""A comma inside a number of the model."""

import pytest

import mdsl
from mdsl.limits import Limits
from mdsl.syntax.parser import parse_expression


def warned(values, **data):
    text = f"stages 2 set S = {{1}} random r ~ uniform({values}) initial 0 maximize r * card(S)"
    return [found.message for found in mdsl.compile(text, data).warnings if "comma" in found.message]


@pytest.mark.parametrize(
    ("values", "number"),
    [
        ("[900, 1,000, 1,200]", "1,000"),
        ("[900,1,050]", "1,050"),
        ("{900, -1,250.5}", "1,250.5"),
        ("[max(5, 1,200,300)]", "1,200,300"),
        ("[\n1,200,\n1,500\n]", "1,200"),
        ("{1..1,000}", "1,000"),
    ],
)
def test_a_split_number_is_told(values, number):
    assert f"`{number}`" in warned(values)[0]


@pytest.mark.parametrize(
    "values",
    [
        "[100,200,300]",
        "[max(1,100)]",
        "[[1,200], [2,300]]",
        "[100,200,\n300,400]",
        "[0.5,100, 3]",
        "[1, 000]",
    ],
)
def test_other_commas_are_not(values):
    assert not warned(values)


def test_a_value_from_the_command_line():
    assert warned("S", S=parse_expression("{5, 1,200}", "--set S", Limits()))


@pytest.mark.parametrize(
    "text",
    [
        "param a[1..2] = [1,200, 900]",
        "param a[{x, y}] = {x: 1,000, y: 2}",
        "random d ~ {900: 0.5, 1,000: 0.5}",
        "var x <= 1,000",
    ],
)
def test_an_error_names_the_comma(text):
    with pytest.raises(mdsl.ModelError, match=r"1_[02]00"):
        mdsl.compile(f"stages 1 {text}")
