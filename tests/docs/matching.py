"""Compares what a page shows with what was printed."""

import re

DECIMAL = r"-?\d+\.\d+"


def is_match(shown, printed):
    """A line `...` stands for any lines, and `...` within a line for any characters.

    A search that has not settled may stop elsewhere on another processor, so then decimals need only be near.
    """
    unsettled = "safe side" in printed.lower()
    pattern, expected = "", []
    for line in _split_lines(shown):
        if line.strip() == "...":
            pattern += r"(?:.*\n)*?"
            continue
        for piece in re.split(rf"(\.\.\.|{DECIMAL}(?![\d.]))", line):
            if piece == "...":
                pattern += ".*?"
            elif unsettled and re.fullmatch(DECIMAL, piece) and f"{piece}..." not in line:
                pattern += f"({DECIMAL})"
                expected.append(piece)
            else:
                pattern += re.escape(piece)
        pattern += r"\n"
    found = re.fullmatch(pattern, "".join(f"{line}\n" for line in _split_lines(printed)))
    return found is not None and all(map(_is_near, expected, found.groups()))


def _split_lines(output):
    return [line.rstrip() for line in output.strip("\n").splitlines()]


def _is_near(shown, printed):
    last_digit = 10 ** -len(shown.partition(".")[2])
    return abs(float(shown) - float(printed)) <= max(2.5 * last_digit, abs(float(shown)) / 20)
