"""All that is small: cores, the projected operator, and their decompositions."""
