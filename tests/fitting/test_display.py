"""No line of a fitted plant's text contradicts itself."""

from fastlqg.fitting.display import order_text, pole_text


def test_an_order_is_never_shown_with_no_support():
    assert order_text([(2, 0.86), (3, 0.14)]) == "2 (support 86%); runners-up: 3 (14%)"
    assert order_text([(2, 0.998), (3, 0.002)]) == "2 (support over 99%); runners-up: 3 (under 1%)"
    chosen = order_text([(3, 0.002), (4, 0.998)])
    assert chosen.startswith("3, whose controller") and chosen.endswith("4 (over 99%)")


def test_a_slow_pole_does_not_read_as_one():
    assert [pole_text(pole) for pole in (0.99996, 1.00003, 1.0, 0.123456)] == [
        *("0.99996", "1.00003", "1", "0.1235")
    ]
