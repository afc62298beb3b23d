from fractions import Fraction

import pytest

from torchpenal.tables.training.bounds import Bound, parse


@pytest.mark.parametrize(
    "text", ["recall>=0.9", " Recall >= .9 ", "recall≥0,9", "recall>=90%", "recall>=0.900"]
)
def test_a_bound_may_be_typed_in_several_ways(text):
    assert parse(text) == Bound("recall", None, Fraction(9, 10))


def test_a_column_keeps_its_spaces_and_brackets():
    assert parse("equalized_odds( age (band) )<=0.1").column == "age (band)"


def test_a_rate_on_its_bound_holds_and_one_just_past_it_does_not():
    step = Fraction(1, 10**18)
    low, high = parse("recall>=0.7"), parse("false_positive_rate<=0.7")
    assert low.holds(Fraction(7, 10)) and not low.holds(Fraction(7, 10) - step)
    assert high.holds(Fraction(7, 10)) and not high.holds(Fraction(7, 10) + step)


@pytest.mark.parametrize(
    "text, message",
    [
        ("recall", "quotes"),
        ("precision>=0.9", "is not one of 'recall>=X'"),
        ("recall>=1/2", "is not one of"),
        ("recall<=0.9", "form 'recall>=X'"),
        ("recall>=90", "from 0 to 1"),
        ("recall(sex)>=0.9", "form 'recall>=X'"),
        ("demographic_parity<=0.1", r"demographic_parity\(COLUMN\)<=X"),
    ],
)
def test_a_bad_bound_is_refused_with_the_right_form(text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)
