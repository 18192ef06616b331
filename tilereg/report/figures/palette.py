"""Colours that stay apart under the common kinds of colour blindness: Okabe and Ito's, and one ramp."""

BLUE, SKY, GREEN, ORANGE, VERMILION, PURPLE = "#0072b2", "#56b4e9", "#009e73", "#e69f00", "#d55e00", "#cc79a7"
INK, SLATE, GREY, BROWN = "#17212b", "#55616e", "#6b7682", "#b36b00"
RISING = ("#eef5e0", "#bfe3c8", "#74c3c4", "#3a93bd", "#2b5aa3", "#221f63")
"""From small values to large. It darkens steadily, so it reads in grey too."""
